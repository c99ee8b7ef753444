/* A replica's place in the backlog, and the sending of what lies after it.
 *
 * The log's bytes are sent as they are, in pieces of bounded size, and it is the replica that checks and
 * parses them. Only finding an offset looks at frames. */
#pragma once

#include "proto/reply.h"
#include "server/os/warm_read.h"
#include "server/persist/backlog.h"

/* A place in the backlog's files. */
struct log_place {
    uint64_t serial, file_offset;
};

struct cursor {
    struct log_place place;
    enum { CURSOR_SEEKS, CURSOR_HAS_FOUND, CURSOR_SENDS } state; /* in that order, for each segment */
    uint64_t offset;                                             /* in the history; kept up until it sends */
    uint64_t wanted;                                             /* the replica has all that comes before */
};

enum cursor_step {
    CURSOR_MOVED,
    CURSOR_WAITS,      /* for more to be written, or for the disk */
    CURSOR_IS_LOST,    /* the backlog no longer has its place */
    CURSOR_MET_DAMAGE, /* a frame is unsound, or cannot be read */
};

/* The backlog is not empty. */
struct log_place backlog_end_place(const struct backlog *backlog);

/* The backlog is not empty, and starts no later than `wanted`, which may not have been written yet. */
struct cursor cursor_for(const struct backlog *backlog, uint64_t wanted);

/* Reads at most one piece, and adds any message to `out`. */
enum cursor_step cursor_step(struct cursor *cursor, const struct backlog *backlog, struct warm_reader *reader,
                             struct reply *out);

/* Whether all that lies before this place has been sent. */
bool cursor_has_passed(const struct cursor *cursor, struct log_place place);

/* Adds a message with a piece of a file, unless this fails. */
enum warm_read send_piece(struct reply *out, const char *name, struct warm_reader *reader, int fd,
                          struct extent extent);
