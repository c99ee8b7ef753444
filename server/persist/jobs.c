#include "server/persist/jobs.h"

#include <stdlib.h>

#include "common/clock.h"
#include "server/persist/internal.h"

enum { MAX_QUEUED_JOBS = 1024 };

void jobs_init(struct jobs *jobs) {
    *jobs = (struct jobs){0};
    list_init(&jobs->queued);
}

static void change_state(struct job *job, enum job_state from, enum job_state to) {
    assert(job->state == from);
    job->state = to;
}

struct job *jobs_running(const struct jobs *jobs, enum job_kind kind) {
    return jobs->running && jobs->running->type->kind == kind ? jobs->running : NULL;
}

bool jobs_include(const struct jobs *jobs, enum job_kind kind) {
    LIST_FOR_EACH (link, &jobs->queued)
        if (CONTAINER_OF(link, struct job, link)->type->kind == kind) return true;
    return jobs_running(jobs, kind) != NULL;
}

void jobs_cancel_running(struct jobs *jobs) {
    jobs->running->cancelled = true;
    if (jobs->running->freeze) freeze_cancel(jobs->running->freeze);
}

struct job *jobs_add(struct persistence *persistence, const struct job_type *type, struct waiter *waiter,
                     struct error *error) {
    struct jobs *jobs = &persistence->jobs;
    if (jobs->queued_count == MAX_QUEUED_JOBS) {
        error_set(error, 0, "too many snapshot commands are waiting");
        return NULL;
    }
    struct job *job = calloc(1, type->size);
    if (!job) {
        error_set(error, 0, "out of memory");
        return NULL;
    }
    *job = (struct job){.type = type, .state = JOB_QUEUED, .persistence = persistence};
    waiter_attach(waiter, &job->waiter);
    list_append(&jobs->queued, &job->link);
    jobs->queued_count++;
    if (jobs_running(jobs, JOB_SEPARATE)) jobs_cancel_running(jobs); /* it can wait, and is tried again */
    return job;
}

static struct job *take_queued(struct jobs *jobs, struct list *link) {
    struct job *job = CONTAINER_OF(link, struct job, link);
    list_remove(link);
    jobs->queued_count--;
    change_state(job, JOB_QUEUED, JOB_ON_LOOP);
    return job;
}

void jobs_start_next(struct persistence *persistence) {
    struct jobs *jobs = &persistence->jobs;
    while (!jobs->running && jobs->queued_count > 0 && commit_can_rotate(persistence->commit)) {
        struct job *job = take_queued(jobs, jobs->queued.next);
        jobs->running = job;
        job->directory = persistence->location.directory;
        job->started_us = persistence_now_us(persistence);
        job->type->start(job);
    }
}

static void fail_queued(struct jobs *jobs, struct list *link, const char *reason) {
    struct job *job = take_queued(jobs, link);
    error_set(&job->error, 0, "%s", reason);
    job_finish(job, false);
}

void jobs_cancel_queued(struct jobs *jobs, enum job_kind kind, const char *reason) {
    LIST_FOR_EACH (link, &jobs->queued)
        if (CONTAINER_OF(link, struct job, link)->type->kind == kind) fail_queued(jobs, link, reason);
}

void jobs_cancel_all(struct jobs *jobs, const char *reason) {
    LIST_FOR_EACH (link, &jobs->queued) fail_queued(jobs, link, reason);
    if (jobs->running) jobs_cancel_running(jobs);
}

static void do_work(struct io_task *task) {
    struct job *job = CONTAINER_OF(task, struct job, task);
    job->work_succeeded = job->work(job);
}

static void after_work(struct io_task *task) {
    struct job *job = CONTAINER_OF(task, struct job, task);
    change_state(job, JOB_ON_WORKER, JOB_ON_LOOP);
    freeze_end(job->freeze);
    job->freeze = NULL;
    if (job->persistence->shutdown.state == SHUTDOWN_DONE)
        job_finish(job, job->work_succeeded);
    else
        job->next(job, job->work_succeeded);
}

void job_continue(struct job *job, job_work *work, job_step *next) {
    struct io *io = job->persistence->io;
    change_state(job, JOB_ON_LOOP, JOB_ON_WORKER);
    job->work = work;
    job->next = next;
    job->task = (struct io_task){.work = do_work, .done = after_work};
    io->submit(io, &job->task);
}

bool job_claim_directory(struct job *job) {
    return location_claim(&job->persistence->location, &job->error);
}

static void wake_loop(void *context) {
    struct io *io = context;
    io->wake_loop(io);
}

bool job_freeze(struct job *job, enum expired_keys expired) {
    struct persistence *persistence = job->persistence;
    assert(job->state == JOB_ON_LOOP && !job->freeze);
    if (job->cancelled) return fail(&job->error, "cancelled");
    keyspace_set_time(persistence->keys, wall_ms());
    if (expired == EXPIRED_KEYS_KEPT) keyspace_suspend_deadlines(persistence->keys);
    job->freeze = freeze_begin(persistence->keys, wake_loop, persistence->io);
    keyspace_resume_deadlines(persistence->keys);
    return job->freeze || fail_memory(&job->error);
}

void job_notify(struct job *job, const struct outcome *outcome) {
    struct waiter *waiter = job->waiter;
    if (!waiter) return;
    waiter_detach(waiter);
    waiter->notify(waiter, outcome);
}

void job_notify_success(struct job *job) {
    job_notify(job, &(struct outcome){.fd = -1});
}

bool job_hand_over_file(struct job *job, struct draft *file, uint64_t size) {
    if (!job->waiter || !descriptors_add_file(job->persistence->descriptors, &job->error)) return false;
    job_notify(job, &(struct outcome){.fd = file->fd, .size = size});
    file->fd = -1;
    return true;
}

void job_finish(struct job *job, bool succeeded) {
    struct jobs *jobs = &job->persistence->jobs;
    assert(job->state == JOB_ON_LOOP && !job->freeze);
    job_notify(job, &(struct outcome){.failure = succeeded ? NULL : &job->error, .fd = -1});
    if (job->type->release) job->type->release(job);
    if (jobs->running == job) jobs->running = NULL;
    free(job);
}
