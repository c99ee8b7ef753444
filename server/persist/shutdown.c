#include "server/persist/shutdown.h"

#include "server/os/process.h"
#include "server/persist/internal.h"
#include "server/persist/loading.h"
#include "server/persist/presence.h"

#define FAILURE_TEXT "Errors trying to SHUTDOWN. Check logs." /* Redis's */

static void change_state(struct persistence *persistence, enum shutdown_state state) {
    assert(persistence->shutdown.state != SHUTDOWN_DONE);
    persistence->shutdown.state = state;
}

static void stop(struct job *job) {
    struct persistence *persistence = job->persistence;
    process_notify_supervisor("STOPPING=1");
    job_finish(job, true);
    commit_sync_now(persistence->commit);
    persistence->events.on_shut_down(persistence->events.context);
}

static void carry_on(struct job *job) {
    struct persistence *persistence = job->persistence;
    report_warning(persistence->settings,
                   "Not shutting down, since that would lose data. SHUTDOWN NOSAVE stops regardless");
    change_state(persistence, SHUTDOWN_NONE);
    error_set(&job->error, 0, FAILURE_TEXT);
    job_finish(job, false);
}

/* Syncs the log, and tells whether the next start would have all that the settings promise. */
static bool make_files_sufficient(struct persistence *persistence) {
    if (!settings_store_data(persistence->settings)) return true;
    if (!presence_of_base(persistence)) return false;
    if (!persistence->settings->appendonly) return schedule_dump_is_current(&persistence->schedule);
    if (commit_log_state(persistence->commit) != LOG_ON) return false;
    return commit_sync_now(persistence->commit) && presence_of_log(persistence);
}

static bool is_safe_to_stop(struct persistence *persistence, bool has_saved) {
    if (has_saved) return presence_of_base(persistence);
    if (persistence->shutdown.options.saving == SAVE_ALWAYS) return false;
    return make_files_sufficient(persistence); /* the checkpoint may only have been a help */
}

static void after_checkpoint(struct job *job, bool has_saved) {
    struct persistence *persistence = job->persistence;
    if (job->cancelled) { /* another shutdown has taken its place */
        if (has_saved) error_set(&job->error, 0, SHUTTING_DOWN);
        job_finish(job, false);
    } else if (is_safe_to_stop(persistence, has_saved) || persistence->shutdown.options.force) {
        stop(job);
    } else {
        carry_on(job);
    }
}

/* A checkpoint spares the next start a replay, and nothing else keeps the history that eviction goes by. */
static bool checkpoint_would_help(struct persistence *persistence) {
    const struct settings *settings = persistence->settings;
    if (settings->save.count > 0 && !schedule_dump_is_current(&persistence->schedule)) return true;
    if (!settings_store_data(settings)) return false;
    return eviction_weighs_use(&persistence->keys->eviction) && keyspace_live_keys(persistence->keys) > 0;
}

static bool must_save(struct persistence *persistence) {
    enum shutdown_saving saving = persistence->shutdown.options.saving;
    if (saving != SAVE_IF_NEEDED) return saving == SAVE_ALWAYS;
    return checkpoint_would_help(persistence) || !make_files_sufficient(persistence);
}

/* The checkpoint takes over the waiter, and the rest of the shutdown. */
static void hand_over_to_checkpoint(struct job *job) {
    struct job *checkpoint = checkpoint_add_final(job->persistence, after_checkpoint, &job->error);
    struct waiter *waiter = job->waiter;
    if (!checkpoint) {
        report_warning(job->persistence->settings, "Firn cannot save " DUMP_FILE ": %s", job->error.text);
        after_checkpoint(job, false);
        return;
    }
    if (waiter) waiter_detach(waiter);
    waiter_attach(waiter, &checkpoint->waiter);
    job_finish(job, true);
}

static void start(struct job *job) {
    struct persistence *persistence = job->persistence;
    report_notice(persistence->settings, "Shutting down");
    if (persistence->shutdown.options.saving != SAVE_NEVER) presence_review(persistence);
    if (must_save(persistence)) {
        report_notice(persistence->settings, "Saving before shutting down");
        hand_over_to_checkpoint(job);
    } else {
        stop(job);
    }
}

static bool replicas_lag(const struct persistence *persistence) {
    return persistence->events.replicas_lag(persistence->events.context);
}

bool shutdown_begin(struct persistence *persistence, struct shutdown_options options, struct waiter *waiter,
                    struct error *error) {
    static const struct job_type type = {JOB_SHUT_DOWN, sizeof(struct job), start};
    jobs_cancel_all(&persistence->jobs, SHUTTING_DOWN);
    if (!jobs_add(persistence, &type, waiter, error)) {
        report_warning(persistence->settings, "Cannot shut down: %s", error->text);
        change_state(persistence, SHUTDOWN_NONE);
        return fail(error, FAILURE_TEXT);
    }
    change_state(persistence, SHUTDOWN_UNDER_WAY);
    persistence->shutdown.options = options;
    persistence->shutdown.awaits_replicas_until_us = 0;
    if (!options.now && persistence->settings->shutdown_timeout > 0 && replicas_lag(persistence)) {
        report_notice(persistence->settings, "Waiting for replicas to catch up before shutting down");
        persistence->shutdown.awaits_replicas_until_us =
            persistence_now_us(persistence) + persistence->settings->shutdown_timeout * 1000000;
    }
    loading_cancel(persistence);
    return true;
}

bool shutdown_awaits_replicas(struct persistence *persistence) {
    struct shutdown *shutdown = &persistence->shutdown;
    if (LIKELY(shutdown->awaits_replicas_until_us == 0)) return false;
    if (replicas_lag(persistence)) {
        if (persistence_now_us(persistence) < shutdown->awaits_replicas_until_us) return true;
        report_warning(persistence->settings, "A replica has not caught up within shutdown-timeout");
    }
    shutdown->awaits_replicas_until_us = 0;
    return false;
}

bool shutdown_abort(struct persistence *persistence) {
    if (!shutdown_awaits_replicas(persistence)) return false;
    persistence->shutdown.awaits_replicas_until_us = 0;
    change_state(persistence, SHUTDOWN_NONE);
    jobs_cancel_queued(&persistence->jobs, JOB_SHUT_DOWN, FAILURE_TEXT);
    report_notice(persistence->settings, "The shutdown has been aborted");
    return true;
}

bool shutdown_has_begun(const struct persistence *persistence) {
    return persistence->shutdown.state != SHUTDOWN_NONE;
}

void persistence_stop(struct persistence *persistence) {
    change_state(persistence, SHUTDOWN_DONE);
    jobs_cancel_all(&persistence->jobs, SHUTTING_DOWN);
}
