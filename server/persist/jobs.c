#include "server/persist/jobs.h"

#include <stdlib.h>

#include "server/net/connection.h"
#include "server/server.h"

enum { MAX_QUEUED_JOBS = 1024 };

void jobs_cancel_running(struct jobs *jobs) {
    jobs->running->cancelled = true;
    if (jobs->running->freeze) freeze_cancel(jobs->running->freeze);
}

struct job *jobs_add(struct server *server, enum job_kind kind, void (*start)(struct job *job),
                     struct client *client, struct error *error) {
    struct jobs *jobs = &server->persistence.jobs;
    struct job *job = jobs->queued_count < MAX_QUEUED_JOBS ? malloc(sizeof *job) : NULL;
    if (!job) {
        error_set(error, 0,
                  jobs->queued_count < MAX_QUEUED_JOBS ? "out of memory"
                                                       : "too many snapshot commands are waiting");
        return NULL;
    }
    *job = (struct job){
        .server = server, .kind = kind, .start = start, .segment = LOG_WRITER_CLOSED, .scratch.fd = -1};
    list_append(&jobs->queued, &job->link);
    jobs->queued_count++;
    if (client && !client->is_closed) {
        job->client = client;
        client->job = job;
        client_wait(client, WAIT_FOR_JOB);
    }
    if (jobs->running && jobs->running->kind == JOB_SEPARATE) jobs_cancel_running(jobs); /* it can wait */
    return job;
}

bool jobs_include(const struct jobs *jobs, enum job_kind kind) {
    LIST_FOR_EACH (link, &jobs->queued)
        if (CONTAINER_OF(link, struct job, link)->kind == kind) return true;
    return jobs->running && jobs->running->kind == kind;
}

static struct job *take_queued(struct jobs *jobs) {
    jobs->queued_count--;
    return CONTAINER_OF(list_pop(&jobs->queued), struct job, link);
}

void jobs_start_next(struct server *server) {
    struct jobs *jobs = &server->persistence.jobs;
    while (!jobs->running && jobs->queued_count > 0 &&
           server->persistence.journal.retired_count < JOURNAL_MAX_RETIRED) {
        jobs->running = take_queued(jobs);
        jobs->running->directory = server->persistence.directory;
        jobs->running->started_us = monotonic_us();
        jobs->running->start(jobs->running);
    }
}

void jobs_cancel_all(struct server *server, const char *reason) {
    struct jobs *jobs = &server->persistence.jobs;
    while (jobs->queued_count > 0) {
        struct job *job = take_queued(jobs);
        job->succeeded = fail(&job->error, "%s", reason);
        job_finish(job);
    }
    if (jobs->running) jobs_cancel_running(jobs);
}

bool jobs_freeze_step(struct server *server) {
    return freeze_step(server->persistence.jobs.running->freeze);
}

static void run_on_worker(uv_work_t *work) {
    struct job *job = CONTAINER_OF(work, struct job, work);
    job->succeeded = job->on_worker(job);
}

static void run_on_loop(uv_work_t *work, int status) {
    (void)status;
    struct job *job = CONTAINER_OF(work, struct job, work);
    freeze_end(job->freeze);
    job->freeze = NULL;
    if (job->server->stopped)
        job_finish(job);
    else
        job->on_loop(job);
}

void job_continue(struct job *job, bool (*on_worker)(struct job *job), void (*on_loop)(struct job *job)) {
    job->on_worker = on_worker;
    job->on_loop = on_loop;
    uv_queue_work(&job->server->loop, &job->work, run_on_worker, run_on_loop);
}

static void wake_loop(void *jobs) {
    uv_async_send(&((struct jobs *)jobs)->wake);
}

bool job_claim_directory(struct job *job) {
    job->succeeded = false;
    return location_claim(job->server, &job->error);
}

bool job_freeze(struct job *job) {
    struct server *server = job->server;
    if (job->cancelled) return fail(&job->error, "cancelled");
    keyspace_set_time(server->keys, wall_ms());
    job->instant_ms = server->keys->now_ms;
    job->freeze = freeze_begin(server->keys, wake_loop, &server->persistence.jobs);
    return job->freeze || fail_memory(&job->error);
}

static void reply_with(struct job *job, char type, const char *line) {
    struct client *client = job->client;
    if (!client) return;
    job->client = NULL;
    client->job = NULL;
    if (line) reply_line(&client->reply, type, slice_of(line));
    client->unconfirmed.count++;
    client_resume(client);
}

void job_reply(struct job *job, const char *status) {
    reply_with(job, '+', status);
}

void job_reply_error(struct job *job, const char *line) {
    if (job->client) stats_count_error(&job->server->stats, slice_of(line));
    reply_with(job, '-', line);
}

static void confirm_replies(struct job *job) {
    struct client *client = job->client;
    if (client) client_confirm_after_save(client, job->succeeded ? NULL : &job->error);
    job_reply(job, NULL);
}

void job_finish(struct job *job) {
    struct server *server = job->server;
    if (job->confirms_replies) {
        confirm_replies(job);
    } else if (job->succeeded) {
        job_reply(job, "OK");
    } else {
        error_set(&job->error, 0, "ERR %s", job->error.text);
        job_reply_error(job, job->error.text);
    }
    freeze_end(job->freeze);
    backing_destroy(job->base);
    frozen_release(job->snapshot);
    log_close(&job->segment);
    draft_close(&job->scratch);
    if (server->persistence.jobs.running == job) server->persistence.jobs.running = NULL;
    free(job);
    if (server->stopped) persistence_stop(server);
}
