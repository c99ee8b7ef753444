#include "server/replication/wire.h"

#include "storage/entry.h"

enum request_result wire_read(struct wire_reader *reader, struct slice input, struct message *message) {
    static const struct request_limits limits = {.bulk_bytes = MAX_STRING_BYTES};
    struct request request;
    struct request_fault fault;
    if (input.length == 0) return REQUEST_INCOMPLETE;
    arguments_clear(&reader->arguments);
    enum request_result result =
        request_parse(&reader->parser, input, &limits, &reader->arguments, &request, &fault);
    if (result == REQUEST_COMPLETE)
        *message = (struct message){reader->arguments.items, request.count, request.size};
    return result;
}

void wire_reader_deinit(struct wire_reader *reader) {
    arguments_deinit(&reader->arguments);
}

bool message_has_numbers(const struct message *message, const char *name, uint64_t *numbers, size_t count) {
    if (!message_is(message, name, count)) return false;
    for (size_t i = 0; i < count; i++) {
        int64_t number;
        if (!parse_int64(message->argv[1 + i], &number)) return false;
        numbers[i] = (uint64_t)number;
    }
    return true;
}
