#include "server/persist/persistence.h"

#include <unistd.h>

#include "server/persist/presence.h"
#include "server/server.h"

enum { SNAPSHOT_KEPT_OPEN_MS = 2000, REVIEW_INTERVAL_US = 1000000 };

void persistence_init(struct server *server) {
    server->persistence = (struct persistence){.directory = -1,
                                               .journal.log = LOG_WRITER_CLOSED,
                                               .last_save_ms = wall_ms(),
                                               .last_save_us = monotonic_us(),
                                               .last_save_duration_us = -1000000};
    list_init(&server->persistence.jobs.queued);
    catalog_init(&server->persistence.catalog);
}

bool persistence_start(struct server *server, struct error *error) {
    struct persistence *persistence = &server->persistence;
    persistence->jobs.has_wake = uv_async_init(&server->loop, &persistence->jobs.wake, NULL) == 0;
    if (!persistence->jobs.has_wake) return fail(error, "cannot start the event loop");
    return location_open(server, error) && journal_start(server, error);
}

void persistence_stop(struct server *server) {
    struct jobs *jobs = &server->persistence.jobs;
    if (jobs->queued_count > 0 || jobs->running) jobs_cancel_all(server, "the server is shutting down");
    syncer_stop(&server->persistence.journal.syncer);
    if (jobs->running || !jobs->has_wake) return;
    jobs->has_wake = false;
    uv_close((uv_handle_t *)&jobs->wake, NULL);
}

void persistence_deinit(struct server *server) {
    catalog_forget_older(&server->persistence.catalog, UINT64_MAX);
    journal_deinit(&server->persistence.journal);
    if (server->persistence.directory >= 0) close(server->persistence.directory);
}

void persistence_advance(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    if (UNLIKELY(!server->settings.appendonly && (journal_is_open(journal) || journal->broken))) {
        journal_switch(server, LOG_WRITER_CLOSED, false);
        journal->broken = journal->out_of_space = false;
        server->persistence.unfinished_id = 0;
        report_notice(server, "The write log is off. Its files stay until the next snapshot replaces them");
    }
    jobs_start_next(server);
}

/* As in Redis, a server with no save points leaves its files as they are. */
void persistence_note_flush(struct server *server) {
    struct persistence *persistence = &server->persistence;
    if (server->settings.save.count == 0 || persistence_log_is_whole(persistence)) return;
    bool dump_has_keys = persistence->base_bytes > 0 && !persistence_dump_is_current(persistence);
    if (dump_has_keys || persistence->has_segments || jobs_include(&persistence->jobs, JOB_DUMP))
        persistence->flush_needs_save = true;
}

void persistence_cancel_unawaited_dump(struct persistence *persistence) {
    const struct job *job = persistence->jobs.running;
    if (job && job->kind == JOB_DUMP && !job->client && !job->ends_server && !persistence->is_turning_log_on)
        jobs_cancel_running(&persistence->jobs);
}

static bool save_point_is_met(const struct server *server) {
    const struct persistence *persistence = &server->persistence;
    const struct save_points *save = &server->settings.save;
    uint64_t unsaved = persistence->counts.changes - persistence->saved.changes;
    int64_t seconds = (monotonic_us() - persistence->last_save_us) / 1000000;
    for (size_t i = 0; i < save->count; i++)
        if (unsaved >= (uint64_t)MAX(save->points[i].changes, 1) && seconds >= save->points[i].seconds)
            return true;
    return save->count > 0 && (persistence->last_save_failed || persistence->save_is_urgent);
}

static bool log_needs_snapshot(const struct server *server) {
    const struct settings *settings = &server->settings;
    const struct journal *journal = &server->persistence.journal;
    if (!settings->appendonly) return false;
    if (journal->broken || !journal_is_open(journal) || server->persistence.save_is_urgent) return true;
    /* A COPY takes a few bytes of the log, but its replay copies the value again. */
    uint64_t bytes =
        journal_bytes(journal) + server->keys->implied_bytes - server->persistence.saved_implied_bytes;
    return settings->auto_aof_rewrite_percentage > 0 &&
           bytes > (uint64_t)settings->auto_aof_rewrite_min_size &&
           server->persistence.counts.changes > server->persistence.saved.changes &&
           (uint128)bytes * 100 >
               (uint128)server->persistence.base_bytes * (uint64_t)settings->auto_aof_rewrite_percentage;
}

void persistence_tick(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct error ignored; /* the next tick tries again */
    journal_tick(server);
    catalog_forget_older(&persistence->catalog,
                         uv_now(&server->loop) - MIN(uv_now(&server->loop), SNAPSHOT_KEPT_OPEN_MS));
    if (server->shutting_down || jobs_include(&persistence->jobs, JOB_DUMP)) return;
    if (!persistence->jobs.running && monotonic_us() - persistence->reviewed_us >= REVIEW_INTERVAL_US) {
        persistence->reviewed_us = monotonic_us();
        presence_review(server);
    }
    if (monotonic_us() >= persistence->retry_at_us &&
        (save_point_is_met(server) || log_needs_snapshot(server)))
        save_dump(server, NULL, &ignored);
    else if (persistence->owes_separation && !persistence->jobs.running && !persistence->jobs.queued_count)
        separate_restored(server, &ignored);
}

bool persistence_holds_writes(const struct server *server) {
    const struct jobs *jobs = &server->persistence.jobs;
    return server->shutting_down || (jobs_are_freezing(jobs) && freeze_is_congested(jobs->running->freeze));
}

bool persistence_can_log(struct persistence *persistence, size_t key_length) {
    struct journal *journal = &persistence->journal;
    size_t bytes = key_length + LOG_FRAMING_BYTES;
    struct error ignored; /* the next write meets it too, and reports it */
    if (journal->broken) return false;
    return !journal_is_open(journal) || log_has_room(&journal->log, bytes) ||
           log_reserve(&journal->log, bytes, &ignored);
}

static bool reserve_log(struct server *server, size_t request_bytes, struct error *refusal) {
    struct journal *journal = &server->persistence.journal;
    bool reserved = log_reserve(&journal->log, request_bytes + LOG_FRAMING_BYTES, &journal->failure);
    if (LIKELY(reserved && !journal->out_of_space)) return true;
    if (!reserved && errno == ENOMEM) return fail(refusal, "OOM not enough memory to log the command");
    if (reserved)
        report_notice(server, "The write log has room again");
    else if (!journal->out_of_space)
        report_warning(server, "Refusing writes: %s", journal->failure.text);
    journal->out_of_space = !reserved;
    if (!reserved) journal_word_refusal(journal, refusal);
    return reserved;
}

bool persistence_accepts_write(struct server *server, size_t request_bytes, struct error *refusal) {
    struct persistence *persistence = &server->persistence;
    if (UNLIKELY(persistence->journal.broken)) {
        journal_word_refusal(&persistence->journal, refusal);
        return false;
    }
    if (UNLIKELY(persistence->last_save_failed) && server->settings.stop_writes_on_bgsave_error &&
        server->settings.save.count > 0)
        return fail(
            refusal,
            "MISCONF Firn is configured to save snapshots, but it's currently unable to persist to disk: %s. "
            "Commands that may modify the data set are disabled until a save succeeds "
            "(stop-writes-on-bgsave-error option).",
            persistence->save_failure.text);
    return !journal_is_open(&persistence->journal) || reserve_log(server, request_bytes, refusal);
}
