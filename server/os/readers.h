/* Threads that wait for the disk on the loop's behalf. They are apart from libuv's workers, which a snapshot
 * can keep for minutes, and need no io_uring.
 *
 * A read asks the system for its bytes without waiting, and is looked at again after the others have been. So
 * on a fast disk one thread keeps many reads under way, and seldom sleeps. Only for a read that has got no
 * further by then does a thread wait, and it first has another take over the rest. */
#pragma once

#include <uv.h>

#include "common/error.h"
#include "common/list.h"

enum read_progress {
    READ_ENDED,
    READ_ASKED,   /* it has asked for more */
    READ_STALLED, /* what it asked for before has not come */
};

/* Some reads that belong together. They are started from each reading in rotation, so a long one does not
 * hold up the others. */
struct reading {
    size_t count;
    /* On any of the threads, for several indexes at a time. With `may_wait` it does not stall. */
    enum read_progress (*advance)(struct reading *reading, size_t index, bool may_wait);
    void (*done)(struct reading *reading); /* on the loop, once */

    /* The readers' own. */
    struct list link;
    size_t started, under_way;
};

struct readers;

/* They do not keep the loop running. NULL on failure. */
struct readers *readers_start(uv_loop_t *loop, struct error *error);

/* The reading, which is not empty, is borrowed until it is done. That is never from inside these two. */
void readers_submit(struct readers *readers, struct reading *reading);

/* Skips the reads that have not begun. */
void readers_cancel(struct readers *readers, struct reading *reading);

/* Every reading has been cancelled. This waits for the reads under way, and calls the last `done`. The loop
 * must run again to free the rest. */
void readers_stop(struct readers *readers);
