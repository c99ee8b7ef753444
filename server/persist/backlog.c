#include "server/persist/backlog.h"

#include <assert.h>
#include <fcntl.h>
#include <unistd.h>

#define ALL_BUT_IN_STEP_BYTES (16 * MIB)

static struct kept_segment as_kept(const struct backlog_segment *segment) {
    return (struct kept_segment){segment->sequence, segment->start};
}

/* While the file is open, removing its name is quick. The slow part is left to the closer. */
static void drop_oldest(struct backlog *backlog) {
    const struct backlog_segment *oldest = &backlog->segments[0];
    if (oldest->is_renamed) unlinkat(backlog->directory, kept_segment_name(as_kept(oldest)).text, 0);
    closer_close(backlog->closer, oldest->fd);
    backlog->first_serial++;
    backlog->count--;
    memmove(backlog->segments, backlog->segments + 1, backlog->count * sizeof backlog->segments[0]);
}

void backlog_clear(struct backlog *backlog) {
    while (backlog->count > 0) drop_oldest(backlog);
}

void backlog_deinit(struct backlog *backlog) {
    for (size_t i = 0; i < backlog->count; i++) close(backlog->segments[i].fd);
}

void backlog_add(struct backlog *backlog, struct backlog_segment segment) {
    if (segment.fd < 0 || segment.start != backlog->end) backlog_clear(backlog);
    if (segment.fd < 0) return;
    if (backlog->count == COUNT_OF(backlog->segments)) drop_oldest(backlog);
    backlog->segments[backlog->count++] = segment;
    backlog->end = segment.start;
}

void backlog_add_log(struct backlog *backlog, const struct log_writer *log, uint64_t start) {
    backlog_add(backlog, (struct backlog_segment){.fd = fcntl(log->fd, F_DUPFD_CLOEXEC, 0),
                                                  .sequence = log->header.sequence,
                                                  .salt = log->header.salt,
                                                  .start = start,
                                                  .size = log->size});
}

void backlog_extend(struct backlog *backlog, uint64_t size, uint64_t end) {
    if (backlog->count == 0) return;
    assert(end >= backlog->end);
    backlog->segments[backlog->count - 1].size = size;
    backlog->end = end;
}

const struct backlog_segment *backlog_segment(const struct backlog *backlog, uint64_t serial) {
    bool is_held = serial >= backlog->first_serial && serial - backlog->first_serial < backlog->count;
    return is_held ? &backlog->segments[serial - backlog->first_serial] : NULL;
}

uint64_t backlog_find_offset(const struct backlog *backlog, uint64_t offset) {
    for (size_t i = backlog->count; i-- > 0 && offset <= backlog->end;)
        if (backlog->segments[i].start <= offset) return backlog->first_serial + i;
    return NO_SERIAL;
}

uint64_t backlog_find_sequence(const struct backlog *backlog, uint64_t sequence) {
    for (size_t i = 0; i < backlog->count; i++)
        if (backlog->segments[i].sequence == sequence) return backlog->first_serial + i;
    return NO_SERIAL;
}

uint64_t backlog_length(const struct backlog *backlog) {
    return backlog->count > 0 ? backlog->end - backlog->segments[0].start : 0;
}

static bool is_spare(const struct backlog *backlog, size_t index, uint64_t first_needed_sequence) {
    return index + 1 < backlog->count &&
           (first_needed_sequence == 0 || backlog->segments[index].sequence < first_needed_sequence);
}

uint64_t backlog_spare_bytes(const struct backlog *backlog, uint64_t first_needed_sequence) {
    uint64_t bytes = 0;
    for (size_t i = 0; is_spare(backlog, i, first_needed_sequence); i++) bytes += backlog->segments[i].size;
    return bytes;
}

static bool can_drop_oldest(const struct backlog *backlog, const struct backlog_limits *limits) {
    if (!is_spare(backlog, 0, limits->first_needed_sequence)) return false;
    uint64_t size = backlog->segments[0].size, bytes_after = backlog->end - backlog->segments[1].start;
    if (backlog->first_serial < limits->first_read_serial)
        return limits->wanted_back > 0 || bytes_after >= limits->bytes;
    if (limits->wanted_back == 0) return bytes_after >= limits->bytes_if_read;
    uint64_t unread =
        backlog->first_serial == limits->first_read_serial ? size - limits->first_read_file_offset : size;
    return unread + bytes_after >= ALL_BUT_IN_STEP_BYTES;
}

void backlog_trim(struct backlog *backlog, struct backlog_limits limits) {
    while (can_drop_oldest(backlog, &limits)) {
        limits.wanted_back -= MIN(limits.wanted_back, backlog->segments[0].size);
        drop_oldest(backlog);
    }
}

struct kept_segments backlog_keep_before(struct backlog *backlog, uint64_t sequence) {
    struct kept_segments kept = {0};
    for (size_t i = 0; i < backlog->count; i++) {
        struct backlog_segment *segment = &backlog->segments[i];
        if (segment->sequence == 0 || segment->sequence >= sequence) continue;
        segment->is_renamed = true;
        kept.items[kept.count++] = as_kept(segment);
    }
    return kept;
}
