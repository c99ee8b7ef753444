/* Keeps the backing file cached ahead of the walk that thaws its keys and reclaims the expired ones. It
 * begins when the walk meets a cold page. Only a little is asked of the disk at a time, so that clients'
 * reads and the log's syncs never queue behind much of it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct executor;
struct fetch;
struct frozen;

struct read_ahead {
    struct frozen *file; /* a reference, while it is reading ahead in that; or NULL */
    uint64_t reached;    /* the end of what has been asked for */
    struct fetch *fetch; /* under way, or NULL */
};

/* After a step of upkeep, which may have left wants in the gate. */
void read_ahead_follow_walk(struct executor *executor);

void read_ahead_stop(struct read_ahead *ahead);
