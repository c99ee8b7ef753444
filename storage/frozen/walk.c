#include "storage/frozen/walk.h"

#include <assert.h>
#include <inttypes.h>

#include "storage/sink.h"

struct frozen_walk frozen_walk_start(int fd, const struct frozen_header *header) {
    return (struct frozen_walk){.header = header,
                                .offset = FROZEN_HEADER_BYTES,
                                .window = {.fd = fd, .end = header->records_end, .read_ahead = 128 * KIB}};
}

void frozen_walk_stop(struct frozen_walk *walk) {
    buffer_release(&walk->window.buffer);
    buffer_release(&walk->value);
}

static enum status peek(struct frozen_walk *walk, size_t length, struct slice *bytes) {
    struct file_window *window = &walk->window;
    if (UNLIKELY(!file_window_has(window, walk->offset, length)) && walk->gated) {
        struct extent next = {walk->offset, file_window_would_read(window, walk->offset, length)};
        if (!gate_lets_read_or_wants(walk->gated, next)) return STATUS_COLD;
    }
    return file_window_peek(window, walk->offset, length, bytes);
}

enum status frozen_walk_next(struct frozen_walk *walk, struct frozen_record *record) {
    if (walk->offset >= walk->header->records_end) return STATUS_MISSING;
    uint64_t left = walk->header->records_end - walk->offset;
    struct slice bytes;
    record->offset = walk->offset;
    enum status status = peek(walk, MIN(left, FROZEN_RECORD_PREFIX_MAX), &bytes);
    if (status != STATUS_OK) return status;
    size_t size = frozen_head_size(bytes, walk->header);
    if (size == 0 || size > left) return STATUS_DAMAGED;
    status = peek(walk, size, &bytes);
    if (status != STATUS_OK) return status;
    if (!frozen_head_decode(bytes, walk->header, record)) return STATUS_DAMAGED;
    walk->offset = record->end;
    return STATUS_OK;
}

bool frozen_explain(enum status status, const char *name, uint64_t offset, struct error *error) {
    if (status == STATUS_NO_MEMORY) return fail(error, "out of memory while reading %s", name);
    if (offset == 0) return fail(error, "%s is damaged", name);
    return fail(error, "%s is damaged at byte %" PRIu64, name, offset);
}

static ssize_t read_value(void *context, char *to, size_t room) {
    struct value_reader *reader = context;
    size_t count = MIN(reader->length - reader->done, FROZEN_VALUE_STEP);
    assert(count <= room);
    if (value_reader_next(reader, to, count) == STATUS_OK) return (ssize_t)count;
    errno = EBADMSG;
    return -1;
}

/* *accepted is false only if the sink is the one that failed. */
static enum status stream_flat(const struct frozen_walk *walk, const struct frozen_record *record,
                               struct entry_sink sink, bool *accepted, struct error *error) {
    struct value_reader reader = value_reader_start(walk->window.fd, walk->header, record);
    struct input value = input_from_source(read_value, &reader);
    *accepted = sink_add_from(sink, record->db, &record->entry, &value, error) || value.failure;
    input_deinit(&value);
    return value.failure == 0 ? STATUS_OK : value.failure == ENOMEM ? STATUS_NO_MEMORY : STATUS_DAMAGED;
}

bool frozen_stream(int fd, const struct frozen_header *header, const char *name,
                   bool (*wanted)(void *context, struct frozen_record *record), struct entry_sink sink,
                   struct error *error) {
    struct frozen_walk walk = frozen_walk_start(fd, header);
    struct frozen_record record = {0};
    enum status status;
    bool accepted = true;
    while (accepted && (status = frozen_walk_next(&walk, &record)) == STATUS_OK) {
        if (wanted && !wanted(sink.context, &record)) continue;
        if (sink.add_from && record.entry.form == FORM_FLAT &&
            record.entry.value.length > SINK_MOST_GATHERED) {
            status = stream_flat(&walk, &record, sink, &accepted, error);
        } else {
            status = frozen_walk_load_value(&walk, &record);
            if (status == STATUS_OK) accepted = sink.add(sink.context, record.db, &record.entry, error);
        }
        if (status != STATUS_OK) break;
    }
    frozen_walk_stop(&walk);
    return accepted && (status == STATUS_MISSING || frozen_explain(status, name, record.offset, error));
}
