#include "storage/log/kept.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "storage/log/reader.h"

#define PREFIX "firn-"

struct file_name kept_segment_name(struct kept_segment segment) {
    struct file_name name;
    snprintf(name.text, sizeof name.text, PREFIX "%08" PRIu64 "-%" PRIu64 ".backlog", segment.sequence,
             segment.start);
    return name;
}

static bool parse_name(const char *name, struct kept_segment *segment) {
    char *end;
    if (!slice_starts_with(slice_of(name), SLICE(PREFIX))) return false;
    segment->sequence = strtoull(name + strlen(PREFIX), &end, 10);
    if (*end != '-') return false;
    segment->start = strtoull(end + 1, NULL, 10);
    return strcmp(kept_segment_name(*segment).text, name) == 0;
}

struct sweep {
    int directory;
    const struct kept_segments *kept;
};

static void remove_unless_kept(void *context, const char *name) {
    const struct sweep *sweep = context;
    struct kept_segment found;
    if (!parse_name(name, &found)) return;
    for (size_t i = 0; i < sweep->kept->count; i++)
        if (memcmp(&sweep->kept->items[i], &found, sizeof found) == 0) return;
    unlinkat(sweep->directory, name, 0);
}

void kept_segments_keep_only(int directory, const struct kept_segments *kept) {
    struct error ignored;
    for (const struct kept_segment *segment = kept->items; segment < kept->items + kept->count; segment++)
        renameat(directory, segment_name(segment->sequence).text, directory,
                 kept_segment_name(*segment).text);
    file_list(directory, remove_unless_kept, &(struct sweep){directory, kept}, &ignored);
}

struct search {
    uint64_t next_sequence;
    struct kept_segment found[MOST_KEPT_SEGMENTS]; /* by how far each is before that one */
};

static void note_if_near(void *context, const char *name) {
    struct search *search = context;
    struct kept_segment segment;
    if (!parse_name(name, &segment) || segment.sequence >= search->next_sequence) return;
    uint64_t distance = search->next_sequence - segment.sequence;
    if (distance <= MOST_KEPT_SEGMENTS) search->found[distance - 1] = segment;
}

struct kept_segments kept_segments_before(int directory, struct kept_segment next) {
    struct search search = {.next_sequence = next.sequence};
    struct kept_segments kept = {0};
    struct error ignored;
    file_list(directory, note_if_near, &search, &ignored);
    while (kept.count < MOST_KEPT_SEGMENTS && search.found[kept.count].sequence != 0 &&
           search.found[kept.count].start <= next.start)
        next = search.found[kept.count++];
    for (size_t i = 0; i < kept.count; i++) kept.items[i] = search.found[kept.count - 1 - i];
    return kept;
}

static bool has_end_frame(int fd, uint64_t size, uint64_t salt) {
    char bytes[LOG_FRAME_HEADER_BYTES];
    struct log_frame frame;
    if (size < LOG_HEADER_BYTES + sizeof bytes || !file_read_at(fd, bytes, sizeof bytes, size - sizeof bytes))
        return false;
    return log_frame_decode(bytes, &frame, salt, size - sizeof bytes) && frame.kind == LOG_FRAME_END;
}

int segment_open_ended(int directory, struct file_name name, struct log_header *header, uint64_t *size) {
    struct log_reader reader;
    struct error ignored;
    int fd = file_open_regular(directory, name.text, 0, &ignored);
    if (fd < 0) return -1;
    if (!log_reader_open(&reader, fd, name.text, &ignored) ||
        !has_end_frame(fd, reader.window.end, reader.header.salt)) {
        close(fd);
        return -1;
    }
    *header = reader.header;
    *size = reader.window.end;
    log_reader_close(&reader);
    return fd;
}
