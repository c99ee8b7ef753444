/* The stretch of the commit stream that can still be read back for a replica: the log's segments, held open.
 *
 * It has no gaps, and unless it is empty it ends where the stream was last written. With the log off its
 * segments are scratch files. A reader knows a segment by its serial number, and finds that it has lost its
 * place when there is no longer one with that number. */
#pragma once

#include "server/os/closer.h"
#include "storage/log/kept.h"
#include "storage/log/writer.h"

struct backlog_segment {
    int fd;
    uint64_t sequence; /* 0 for a scratch file */
    uint64_t salt;
    uint64_t start; /* the offset of its first effect */
    uint64_t size;  /* of the file, up to the end of a unit */
    bool is_renamed;
};

/* Only the functions below change it. */
struct backlog {
    struct closer *closer;
    int directory;
    uint64_t first_serial;
    uint64_t end; /* the offset after its last effect */
    size_t count;
    struct backlog_segment segments[MOST_KEPT_SEGMENTS];
};

#define NO_SERIAL UINT64_MAX

/* Takes over the segment's descriptor. One that does not begin at the end replaces all the others, and one
 * that could not be opened empties the backlog. */
void backlog_add(struct backlog *backlog, struct backlog_segment segment);

/* The same for a segment that is being written, which keeps its own descriptor. */
void backlog_add_log(struct backlog *backlog, const struct log_writer *log, uint64_t start);

/* Says where the last segment now ends, in its file and in the stream. */
void backlog_extend(struct backlog *backlog, uint64_t size, uint64_t end);

void backlog_clear(struct backlog *backlog);

/* Leaves the files that have names, for the next start. */
void backlog_deinit(struct backlog *backlog);

/* NULL for one that has gone, or has yet to come. */
const struct backlog_segment *backlog_segment(const struct backlog *backlog, uint64_t serial);

/* The last segment where a reader could go on at this offset, or the one with this number; or NO_SERIAL. */
uint64_t backlog_find_offset(const struct backlog *backlog, uint64_t offset);
uint64_t backlog_find_sequence(const struct backlog *backlog, uint64_t sequence);

/* The bytes of effects that it holds. */
uint64_t backlog_length(const struct backlog *backlog);

/* A segment goes once so many bytes have come after it. */
struct backlog_limits {
    uint64_t bytes;
    uint64_t first_read_serial, bytes_if_read; /* from this one on, a replica has yet to read them */
    uint64_t first_read_file_offset;           /* the slowest one's place there */
    uint64_t first_needed_sequence;            /* recovery needs those from this one on; 0 for none */
    uint64_t wanted_back; /* bytes of the disk, for which segments go unless a replica is all but in step */
};
void backlog_trim(struct backlog *backlog, struct backlog_limits limits);

/* The size of the files that a trim could remove. */
uint64_t backlog_spare_bytes(const struct backlog *backlog, uint64_t first_needed_sequence);

/* For a checkpoint: the segments before this one, which it is about to rename. */
struct kept_segments backlog_keep_before(struct backlog *backlog, uint64_t sequence);
