/* The one way for a client to wait. Its connection runs nothing more until the wait ends, and closing it
 * cancels the wait. A command that is nested in a transaction or a script cannot wait. */
#pragma once

#include "common/list.h"
#include "server/execute/timeouts.h"
#include "server/persist/waiter.h"

struct call;
struct executor;
struct session;

enum wait_reason {
    WAIT_FOR_NOTHING,
    WAIT_FOR_WRITES,     /* its next request is a write, and those are paused; or all requests are */
    WAIT_FOR_DISK,       /* its next request needs pages of a snapshot that are being fetched */
    WAIT_FOR_LOAD,       /* its next request needs a large collection that is on its way from a snapshot */
    WAIT_FOR_RELEASE,    /* its next request may not run while it has replies held */
    WAIT_FOR_JOB,        /* its last request has no reply yet */
    WAIT_FOR_ELEMENTS,   /* the same, until one of its keys has some: see blocking.h */
    WAIT_FOR_REPLICAS,   /* the same, until enough of them have caught up: see replica_waits.h */
    WAIT_FOR_CHECKPOINT, /* its last reply is written, and held until a checkpoint makes it true */
    WAIT_REASONS,
};

#define LONGEST_WAIT_MS (INT64_MAX / 2000) /* which is still over 100,000 years */

struct wait {
    enum wait_reason reason;
    struct list link; /* among those with the same reason */
    struct waiter waiter;
    const char *success_status;
    struct timeout timeout;
    void (*on_timeout)(struct session *session);
};

static inline bool wait_owes_reply(const struct wait *wait) {
    return wait->reason == WAIT_FOR_JOB || wait->reason == WAIT_FOR_ELEMENTS ||
           wait->reason == WAIT_FOR_REPLICAS;
}

void wait_init(struct wait *wait);
void wait_begin(struct session *session, enum wait_reason reason);
void wait_end(struct session *session);
void wait_end_with_error(struct session *session, const char *error);
void wait_end_all(struct executor *executor, enum wait_reason reason);

/* Bounds the wait that the session is about to begin, unless `ms` is 0. If the time runs out, the wait ends
 * and `on_timeout` writes any reply that is owed. False when memory has run out. */
bool wait_set_timeout(struct session *session, int64_t ms, void (*on_timeout)(struct session *session));

/* As if that time had run out, even if it was 0. */
void wait_time_out(struct session *session);

/* Returns the milliseconds until the next wait is overdue, or -1 if none has a timeout. */
int64_t wait_end_overdue(struct executor *executor);

/* For a session whose connection has closed. Harmless if it is not waiting. */
void wait_cancel(struct session *session);

/* For a session whose last reply is held at COMMIT_AT_CHECKPOINT: asks for that checkpoint. */
void wait_for_checkpoint(struct session *session);

/* A command queues a job with this waiter, and if that succeeds calls call_wait_for_job in place of replying.
 */
struct waiter *call_waiter(struct call *call);

/* The reply will be the job's error, the file that it made, or else this status line, which may be NULL. */
void call_wait_for_job(struct call *call, const char *success_status);
