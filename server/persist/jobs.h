/* Work on the data directory, one job at a time and in the order asked.
 *
 * A job is a chain of steps that alternate between the loop and a worker thread. Its steps on the loop run
 * only between commands. While a step is on the worker, the loop leaves the job's fields alone, apart from
 * `client` and `cancelled`. */
#pragma once

#include <stdatomic.h>
#include <uv.h>

#include "common/list.h"
#include "storage/keyspace/freeze.h"
#include "storage/log/directory.h"
#include "storage/log/writer.h"

struct client;
struct server;

enum job_kind { JOB_DUMP, JOB_CREATE, JOB_RESTORE, JOB_SEPARATE, JOB_DROP, JOB_EXPORT, JOB_STOP };

struct change_counts {
    uint64_t changes;
    uint64_t expiries; /* as in Redis, these bring no save point nearer */
};

struct job {
    struct list link;
    struct server *server;
    enum job_kind kind;
    void (*start)(struct job *job);
    struct client *client; /* waits for the reply; NULL if none does, or no longer */
    struct file_name file;
    bool replies_at_instant; /* BGSAVE */
    bool promises_log;       /* CONFIG SET appendonly yes */
    bool confirms_replies;   /* FLUSHALL, whose reply is written and held back */
    bool ends_server;        /* the save of a shutdown */
    atomic_bool cancelled;

    uv_work_t work;
    bool (*on_worker)(struct job *job);
    void (*on_loop)(struct job *job);
    bool succeeded; /* what on_worker returned */
    struct error error;

    /* What steps hand to one another. */
    int directory;
    uint64_t snapshot_id, sequence, implied_bytes;
    struct change_counts counts;
    int64_t started_us, instant_ms;
    bool keeps_log, may_need_anchor;
    struct freeze *freeze;
    struct log_writer segment;
    struct frozen *snapshot;
    struct backing *base;
    struct draft scratch;
    uint64_t keys, bytes;
};

struct jobs {
    struct job *running;
    struct list queued;
    size_t queued_count;
    uv_async_t wake;
    bool has_wake;
};

/* Queues a job, for which `client`, unless NULL, then waits. NULL if the queue is full or memory has run
 * out. */
struct job *jobs_add(struct server *server, enum job_kind kind, void (*start)(struct job *job),
                     struct client *client, struct error *error);

/* Whether a job of this kind is running or queued. */
bool jobs_include(const struct jobs *jobs, enum job_kind kind);

void jobs_start_next(struct server *server);

/* Asks the running job to stop early if it can. */
void jobs_cancel_running(struct jobs *jobs);

/* Fails the queued jobs, and asks the running one to stop early if it can. */
void jobs_cancel_all(struct server *server, const char *reason);

static inline bool jobs_are_freezing(const struct jobs *jobs) {
    return jobs->running && jobs->running->freeze;
}

bool jobs_freeze_step(struct server *server);

/* For a job's steps. */

void job_continue(struct job *job, bool (*on_worker)(struct job *job), void (*on_loop)(struct job *job));

/* For a job that changes the directory. False if it may not, and then the job has failed. */
bool job_claim_directory(struct job *job);

/* Takes the instant, as job->freeze. False if it cannot, with the reason in job->error. */
bool job_freeze(struct job *job);

/* Releases the waiting client with this status line, which may be NULL for none, or this error line. */
void job_reply(struct job *job, const char *status);
void job_reply_error(struct job *job, const char *line);

/* Replies OK, or with job->error, unless it has replied; then frees the job and all that it still holds. */
void job_finish(struct job *job);
