#include <stdlib.h>

#include "server/persist/internal.h"
#include "server/persist/presence.h"
#include "server/persist/separate.h"

struct persistence *persistence_create(const struct persistence_parts *parts) {
    struct persistence *persistence = malloc(sizeof *persistence);
    if (!persistence) return NULL;
    *persistence = (struct persistence){.settings = parts->settings,
                                        .keys = parts->keys,
                                        .commit = parts->commit,
                                        .io = parts->io,
                                        .closer = parts->closer,
                                        .gate = parts->gate,
                                        .descriptors = parts->descriptors,
                                        .events = parts->events,
                                        .random = random_from_system(),
                                        .schedule = schedule_start(parts->io->now_us(parts->io))};
    persistence->backlog = (struct backlog){.closer = parts->closer, .directory = -1};
    commit_feed_backlog(parts->commit, &persistence->backlog);
    jobs_init(&persistence->jobs);
    location_init(&persistence->location, parts->settings);
    catalog_init(&persistence->catalog,
                 &(struct catalog_parts){&persistence->location, parts->keys, parts->io, parts->closer,
                                         parts->gate, parts->descriptors});
    return persistence;
}

bool persistence_open(struct persistence *persistence, struct error *error) {
    if (!location_open(&persistence->location, error)) return false;
    persistence->backlog.directory = persistence->location.directory;
    return true;
}

void persistence_destroy(struct persistence *persistence) {
    if (!persistence) return;
    assert(!persistence->jobs.running && persistence->jobs.queued_count == 0 && !persistence->loading);
    backlog_deinit(&persistence->backlog);
    catalog_deinit(&persistence->catalog);
    location_deinit(&persistence->location);
    free(persistence);
}

void persistence_advance(struct persistence *persistence) {
    if (persistence->loading) return;
    if (!persistence->settings->appendonly && commit_log_state(persistence->commit) != LOG_OFF) {
        commit_stop_log(persistence->commit);
        report_notice(persistence->settings,
                      "The write log is off. Its files stay until the next snapshot replaces them");
        retention_review(persistence);
    }
    if (!shutdown_awaits_replicas(persistence)) jobs_start_next(persistence);
}

static bool checkpoint_is_due(const struct persistence *persistence) {
    struct schedule_inputs inputs = {persistence->settings, persistence->keys, persistence->commit,
                                     persistence->manifest.base_bytes, persistence_now_us(persistence)};
    return schedule_is_due(&persistence->schedule, &inputs);
}

void persistence_tick(struct persistence *persistence) {
    struct error ignored; /* the next tick tries again */
    if (persistence->loading) return;
    commit_tick(persistence->commit);
    catalog_close_unused(&persistence->catalog);
    if (persistence->shutdown.state != SHUTDOWN_NONE || jobs_include(&persistence->jobs, JOB_CHECKPOINT))
        return;
    if (!persistence->jobs.running) presence_review_if_due(persistence);
    if (checkpoint_is_due(persistence))
        persistence_checkpoint(persistence, CHECKPOINT_PLAIN, NULL, &ignored);
    else if (!persistence->jobs.running)
        separation_queue_if_needed(persistence);
}

bool persistence_is_freezing(const struct persistence *persistence) {
    return jobs_freeze(&persistence->jobs) != NULL;
}

bool persistence_freeze_step(struct persistence *persistence) {
    struct freeze *freeze = jobs_freeze(&persistence->jobs);
    return freeze && freeze_step(freeze);
}

void persistence_record(struct persistence *persistence, const struct effect *effect) {
    schedule_count(&persistence->schedule, persistence->keys, effect);
    commit_append(persistence->commit, effect);
}

bool persistence_pauses_writes(const struct persistence *persistence) {
    if (UNLIKELY(persistence->shutdown.state != SHUTDOWN_NONE || persistence->is_undoing_restore))
        return true;
    const struct freeze *freeze = jobs_freeze(&persistence->jobs);
    return UNLIKELY(freeze != NULL) && freeze_is_congested(freeze);
}

const struct error *persistence_checkpoint_failure(const struct persistence *persistence) {
    return persistence->schedule.last_failed ? &persistence->schedule.failure : NULL;
}

static bool files_may_hold_keys(const struct persistence *persistence) {
    if (persistence->manifest.may_have_segments || jobs_include(&persistence->jobs, JOB_CHECKPOINT))
        return true;
    /* After a flush, a dump.fks that is still current was empty already. */
    return persistence->manifest.base_bytes > 0 && !schedule_dump_is_current(&persistence->schedule);
}

void persistence_note_flush(struct persistence *persistence) {
    if (commit_log_state(persistence->commit) == LOG_ON) return;
    if (persistence->settings->save.count == 0) return; /* as in Redis, the files then stay as they are */
    if (files_may_hold_keys(persistence)) commit_require_checkpoint(persistence->commit);
}

const char *persistence_path(const struct persistence *persistence) {
    return persistence->location.path;
}

int persistence_directory(const struct persistence *persistence) {
    return persistence->location.directory;
}

struct catalog *persistence_catalog(struct persistence *persistence) {
    return &persistence->catalog;
}

/* While the data is being loaded, the worker has the directory. The first job claims it then. */
bool persistence_claim_directory(struct persistence *persistence, struct error *error) {
    return persistence->loading || location_claim(&persistence->location, error);
}

void persistence_release_directory(struct persistence *persistence) {
    location_release(&persistence->location);
}

struct persistence_status persistence_status(const struct persistence *persistence) {
    const struct jobs *jobs = &persistence->jobs;
    const struct schedule *schedule = &persistence->schedule;
    const struct job *checkpoint = jobs_running(jobs, JOB_CHECKPOINT);
    bool would_make_way = !jobs->running || jobs_running(jobs, JOB_SEPARATE);
    return (struct persistence_status){
        .jobs = jobs->queued_count + (jobs->running ? 1 : 0),
        .would_start_at_once = jobs->queued_count == 0 && would_make_way,
        .has_checkpoint = jobs_include(jobs, JOB_CHECKPOINT),
        .checkpoint_running_us = checkpoint ? persistence_now_us(persistence) - checkpoint->started_us : -1,
        .last_checkpoint_took_us = schedule->last_duration_us,
        .last_checkpoint_ms = schedule->last_success_ms,
        .checkpoints = schedule->successes,
        .unsaved_changes = schedule_unsaved_changes(schedule),
        .base_bytes = persistence->manifest.base_bytes,
    };
}
