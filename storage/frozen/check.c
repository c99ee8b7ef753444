#include "storage/frozen/check.h"

#include "storage/frozen/walk.h"

static bool is_set(const atomic_bool *flag) {
    return flag && atomic_load_explicit(flag, memory_order_relaxed);
}

static bool check_fixed_parts(const struct frozen *file, struct error *fault) {
    char bytes[FROZEN_HEADER_BYTES], expected[FROZEN_HEADER_BYTES] = {0};
    uint64_t records_end = file->header.records_end, copy_at = file->header.file_size - FROZEN_HEADER_BYTES;
    size_t padding = round_up(records_end, FROZEN_LINE_BYTES) - records_end;
    if (!file_read_at(file->fd, bytes, padding, records_end) || memcmp(bytes, expected, padding) != 0)
        return frozen_explain(STATUS_DAMAGED, file->name, records_end, fault);
    frozen_header_encode(expected, &file->header);
    return (file_read_at(file->fd, bytes, sizeof bytes, copy_at) &&
            memcmp(bytes, expected, sizeof bytes) == 0) ||
           frozen_explain(STATUS_DAMAGED, file->name, copy_at, fault);
}

static bool check_index_lines(const struct frozen *file, const atomic_bool *cancelled, struct error *fault) {
    struct file_window window = {.fd = file->fd, .end = file->header.descriptors_offset, .read_ahead = MIB};
    enum status status = STATUS_OK;
    uint64_t offset = round_up(file->header.records_end, FROZEN_LINE_BYTES);
    for (struct slice line; offset + FROZEN_LINE_BYTES <= window.end; offset += FROZEN_LINE_BYTES) {
        status = file_window_peek(&window, offset, FROZEN_LINE_BYTES, &line);
        if (status == STATUS_OK && !frozen_line_is_sound(line.data, file->header.salt, offset))
            status = STATUS_DAMAGED;
        if (status != STATUS_OK || is_set(cancelled)) break;
    }
    buffer_release(&window.buffer);
    if (is_set(cancelled)) return fail(fault, "cancelled");
    return status == STATUS_OK || frozen_explain(status, file->name, offset, fault);
}

bool frozen_check_structure(const struct frozen *file, const atomic_bool *cancelled, struct error *fault) {
    return check_fixed_parts(file, fault) && check_index_lines(file, cancelled, fault);
}

struct checking {
    const atomic_bool *cancelled;
};

static bool go_on(void *context, unsigned db, const struct entry *entry, struct error *fault) {
    (void)db;
    (void)entry;
    return !is_set(((struct checking *)context)->cancelled) || fail(fault, "cancelled");
}

bool frozen_check_records(const struct frozen *file, const atomic_bool *cancelled, struct error *fault) {
    struct checking checking = {cancelled};
    return frozen_stream(file->fd, &file->header, file->name, NULL, (struct entry_sink){go_on, &checking},
                         fault);
}
