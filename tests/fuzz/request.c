/* However the input is split, the parser must give what it gives for the whole. */
#include "proto/request.h"
#include "common/buffer.h"
#include "tests/fuzz/fuzz.h"

static void transcribe(struct slice stream, size_t step, struct buffer *out) {
    struct request_limits limits = {.bulk_bytes = MIB, .before_auth = stream.length % 7 == 0};
    struct request_parser parser = {0};
    struct arguments arguments = {0};
    for (size_t offered = MIN(step, stream.length);;) {
        struct request request;
        struct request_fault fault;
        enum request_result result = request_parse(&parser, (struct slice){stream.data, offered}, &limits,
                                                   &arguments, &request, &fault);
        if (result == REQUEST_MALFORMED) buffer_printf(out, "%s", fault.text);
        if (result == REQUEST_COMPLETE) {
            REQUIRE(request.size > 0 && request.size <= offered);
            for (size_t i = 0; i < request.count; i++) buffer_append(out, arguments.items[request.first + i]);
            buffer_printf(out, "(%zu)", request.count);
            stream = slice_after(stream, request.size);
            offered -= request.size;
            arguments_clear(&arguments);
        } else if (result == REQUEST_INCOMPLETE && offered < stream.length) {
            offered = MIN(offered + step, stream.length);
        } else {
            break;
        }
    }
    arguments_deinit(&arguments);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice stream = {(const char *)data, size};
    struct buffer whole = {0}, pieces = {0};
    transcribe(stream, size, &whole);
    transcribe(stream, 1 + size % 5, &pieces);
    REQUIRE(slice_equals(buffer_slice(&whole), buffer_slice(&pieces)));
    buffer_release(&whole);
    buffer_release(&pieces);
    return 0;
}
