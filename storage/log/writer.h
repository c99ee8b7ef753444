/* Appends to one segment of the write log. Effects gather in memory until log_flush, or until there is a
 * megabyte of them. Syncing the descriptor is the owner's job. */
#pragma once

#include "storage/log/format.h"
#include "storage/log/lineage.h"

struct log_writer {
    int fd; /* -1 when closed */
    struct log_header header;
    uint64_t size;      /* bytes in the file */
    uint64_t allocated; /* bytes that the disk has promised room for */
    struct buffer pending;
    size_t frame_start; /* in `pending`; its length when no frame is open */
    bool is_in_parts;   /* the present unit has a first part in the file */
    int failure;        /* the errno value of an early write, which log_flush reports */
};

#define LOG_WRITER_CLOSED ((struct log_writer){.fd = -1})

/* Makes a durable, empty segment, replacing any with that number. The salt and version are set here. */
bool log_create(struct log_writer *log, int directory, struct log_header header, struct error *error);

/* The same for one with no name and no header, which is never recovered from. */
bool log_create_scratch(struct log_writer *log, int directory, struct error *error);

/* Whether the file still has the length, and the header, that were written. */
bool log_has_its_length(const struct log_writer *log);
bool log_has_its_header(const struct log_writer *log);

/* Drops whatever is pending. */
void log_close(struct log_writer *log);

/* Makes sure of the memory and disk space for `bytes` more, so that a write which would not fit can be
 * refused before it changes anything. errno is ENOMEM if it was the memory. */
bool log_reserve(struct log_writer *log, size_t bytes, struct error *error);

/* Whether log_reserve would have nothing to do. */
static inline bool log_has_room(const struct log_writer *log, size_t bytes) {
    return log->pending.length + bytes < log->pending.capacity &&
           log->size + log->pending.length + bytes <= log->allocated;
}

/* Returns the size of the effect without its framing. A failure is reported by log_flush. */
size_t log_append(struct log_writer *log, const struct effect *effect);

/* The same for effects that are encoded already, and well-formed. */
void log_append_encoded(struct log_writer *log, struct slice effects);

/* The effects since the last call are all or nothing. With none, or for a closed log, it does nothing. */
void log_end_unit(struct log_writer *log);

/* Each adds a frame with no effects. Like log_flush, only between units. */
void log_mark(struct log_writer *log, enum log_frame_kind kind);
void log_mark_lineage(struct log_writer *log, const struct lineage *lineage);

/* Hands everything to the operating system. After a failure the segment must not be written again. */
bool log_flush(struct log_writer *log, struct error *error);
