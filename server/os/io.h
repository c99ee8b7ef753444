/* How the loop has slow I/O done for it. threads.h does it for real; the unit tests stand in for that, and
 * decide when each piece of work ends. */
#pragma once

#include <uv.h>

struct io_task {
    void (*work)(struct io_task *task); /* off the loop */
    void (*done)(struct io_task *task); /* on it, afterwards */
    uv_work_t request;
};

enum { IO_MOST_RETIRED = 10 };

struct io_sync {
    int retired[IO_MOST_RETIRED]; /* synced first, oldest first, and closed */
    size_t retired_count;
    int fd;                             /* borrowed; may be -1 */
    int failure;                        /* the result: an errno value, or 0 */
    void (*done)(struct io_sync *sync); /* on the loop */
};

/* A task or a sync is borrowed until it is done. No `done` is called from inside these functions. */
struct io {
    void (*submit)(struct io *io, struct io_task *task);

    /* One at a time. A sync never queues behind a task. */
    void (*start_sync)(struct io *io, struct io_sync *sync);

    /* Blocks until the sync that was started has its result. Its `done` is then not called. */
    void (*wait_for_sync)(struct io *io);

    /* Makes the loop take a turn. Any thread may call it. */
    void (*wake_loop)(struct io *io);

    /* The monotonic clock. */
    int64_t (*now_us)(struct io *io);
};

/* Does a sync's I/O, on the calling thread. */
void io_sync_files(struct io_sync *sync);
