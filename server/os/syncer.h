/* A thread that only syncs the log, so that a sync never queues behind a snapshot. It takes one request at a
 * time. */
#pragma once

#include <pthread.h>
#include <uv.h>

#include "common/error.h"

enum { SYNC_MOST_RETIRED = 10 };

struct sync_request {
    int retired[SYNC_MOST_RETIRED]; /* synced first, oldest first, and closed */
    size_t retired_count;
    int fd;      /* borrowed; may be -1 */
    int failure; /* the result: an errno value, or 0 */
};

struct syncer {
    pthread_t thread;
    uv_async_t finished;
    bool is_started;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    struct sync_request *request; /* NULL once it is done */
    bool must_end;
};

/* `on_finished` runs on the loop some time after a request is done, unless it is stopped first. */
bool syncer_start(struct syncer *syncer, uv_loop_t *loop, uv_async_cb on_finished, struct error *error);

/* Waits for the request under way. Harmless if it was never started. */
void syncer_stop(struct syncer *syncer);

/* The request is the thread's until syncer_is_idle, or until syncer_wait returns. */
void syncer_submit(struct syncer *syncer, struct sync_request *request);
bool syncer_is_idle(struct syncer *syncer);
void syncer_wait(struct syncer *syncer);
