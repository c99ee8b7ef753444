/* Work on the data directory, one job at a time and in the order asked.
 *
 * A job is a chain of steps that alternate between the loop and a worker. Its steps on the loop run only
 * between commands. Each kind of job embeds `struct job` in a struct of its own, for what its steps hand to
 * one another. While a step is on the worker, the loop leaves all of that alone but `waiter` and `cancelled`.
 */
#pragma once

#include <stdatomic.h>

#include "common/list.h"
#include "server/os/io.h"
#include "server/persist/waiter.h"
#include "storage/keyspace/freeze.h"

struct job;
struct persistence;

enum job_kind { JOB_CHECKPOINT, JOB_SAVE, JOB_RESTORE, JOB_SEPARATE, JOB_DROP, JOB_EXPORT, JOB_SHUT_DOWN };

struct job_type {
    enum job_kind kind;
    size_t size; /* of the struct that has the job as its first member */
    void (*start)(struct job *job);
    void (*release)(struct job *job); /* frees what the job still holds, wherever it ended; may be NULL */
};

/* A step on the worker sets job->error if it fails. The next one on the loop is told which it was. */
typedef bool job_work(struct job *job);
typedef void job_step(struct job *job, bool succeeded);

struct job {
    struct list link;
    const struct job_type *type;
    enum job_state { JOB_QUEUED, JOB_ON_LOOP, JOB_ON_WORKER } state;
    struct persistence *persistence; /* for steps on the loop only */
    struct waiter *waiter;           /* NULL if nobody waits, or no longer */
    atomic_bool cancelled;
    int directory;
    int64_t started_us;
    struct freeze *freeze; /* from job_freeze until the next step on the worker has ended */

    struct io_task task;
    job_work *work;
    job_step *next;
    bool work_succeeded;
    struct error error;
};

struct jobs {
    struct job *running;
    struct list queued;
    size_t queued_count;
};

void jobs_init(struct jobs *jobs);

/* Queues a job, with the rest of its struct zeroed. NULL if the queue is full or memory has run out. */
struct job *jobs_add(struct persistence *persistence, const struct job_type *type, struct waiter *waiter,
                     struct error *error);

/* Whether a job of this kind is running or queued. */
bool jobs_include(const struct jobs *jobs, enum job_kind kind);

/* The running job, if it is of this kind. */
struct job *jobs_running(const struct jobs *jobs, enum job_kind kind);

void jobs_start_next(struct persistence *persistence);

/* Asks the running job to stop early if it can. */
void jobs_cancel_running(struct jobs *jobs);

/* Fails those of one kind that have not started. */
void jobs_cancel_queued(struct jobs *jobs, enum job_kind kind, const char *reason);

/* Both, for every kind. */
void jobs_cancel_all(struct jobs *jobs, const char *reason);

/* The running job's freeze, or NULL. */
static inline struct freeze *jobs_freeze(const struct jobs *jobs) {
    return jobs->running ? jobs->running->freeze : NULL;
}

/* For a job's steps on the loop. Each step ends with job_continue or job_finish. */

/* If the server stops meanwhile, the job finishes without `next`. */
void job_continue(struct job *job, job_work *work, job_step *next);

/* Tells the waiter, if it has not been told, and frees the job. */
void job_finish(struct job *job, bool succeeded);

/* These tell the waiter now, if there is one. */
void job_notify(struct job *job, const struct outcome *outcome);
void job_notify_success(struct job *job);

/* Tells it of success, and gives it a nameless file. False, and the file stays the job's, if nobody can take
 * it. */
bool job_hand_over_file(struct job *job, struct draft *file, uint64_t size);

enum expired_keys { EXPIRED_KEYS_LEFT_OUT, EXPIRED_KEYS_KEPT };

/* These two set job->error when they are false. The first is for a job that changes the directory. The second
 * takes the instant, which is then the keyspace's time. */
bool job_claim_directory(struct job *job);
bool job_freeze(struct job *job, enum expired_keys expired);
