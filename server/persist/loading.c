#include "server/persist/loading.h"

#include <inttypes.h>
#include <stdlib.h>

#include "common/number.h"
#include "server/os/closer.h"
#include "server/persist/import.h"
#include "server/server.h"
#include "storage/log/base_file.h"
#include "storage/log/recovery.h"

struct loading {
    uv_work_t work;
    int64_t started_ms, started_us;
    bool is_done;
    struct load_status status;

    /* The worker's, until it is done. */
    struct settings settings; /* a copy, since CONFIG SET works meanwhile */
    int directory;
    const char *path; /* of that, which never changes */
    struct keyspace *keys;
    struct recovery recovery;
    bool succeeded;
    struct error error;
};

static void warn(void *settings, const char *text) {
    report(settings, LEVEL_WARNING, "%s", text);
}

static uint64_t count_keys(const struct keyspace *keys) {
    uint64_t count = 0;
    for (unsigned db = 0; db < keys->used_databases; db++) count += keyspace_counts(keys, db).keys;
    return count;
}

/* A backup that is put back cannot be told from a directory that was copied, so the log still applies. */
static void warn_if_dump_was_put_back(struct loading *loading, const struct survey *survey) {
    const struct recovery *recovery = &loading->recovery;
    bool log_matters = recovery->replayed_effects > 0 || recovery->first.origin == LOG_AFTER_RESTORE;
    if (log_matters && time_is_later(survey->dump_changed_at, survey->log_changed_at))
        warn(&loading->settings,
             DUMP_FILE " changed after the write log did, and the log still applies. To go "
                       "back to a backup, put it there with the firn-* files moved away");
}

static bool load(struct loading *loading, struct error *error) {
    struct recovery *recovery = &loading->recovery;
    struct import import = {&loading->settings, loading->directory, loading->path, &loading->status};
    struct survey before = directory_survey(loading->directory);
    if (!recover(loading->directory, loading->keys, recovery, error)) return false;
    bool has_stored = recovery->has_dump || recovery->replayed_effects > 0 || recovery->passed_over_log ||
                      recovery->first.origin == LOG_AFTER_RESTORE;
    if (has_stored) {
        warn_if_dump_was_put_back(loading, &before);
        import_warn_of_unused_files(&import, count_keys(loading->keys) > 0, before.written_at);
        return true;
    }
    bool imported = false;
    if (import_from_redis(&import, &imported, error) && !imported) return true;
    log_close(&recovery->log);
    return imported && recover(loading->directory, loading->keys, recovery, error);
}

static void load_on_worker(uv_work_t *work) {
    struct loading *loading = CONTAINER_OF(work, struct loading, work);
    loading->succeeded = load(loading, &loading->error);
}

static void after_loading(uv_work_t *work, int status) {
    (void)status;
    CONTAINER_OF(work, struct loading, work)->is_done = true;
}

struct loading *loading_begin(struct server *server, struct keyspace *keys, struct error *error) {
    struct loading *loading = calloc(1, sizeof *loading);
    if (!loading) {
        error_set(error, ENOMEM, "cannot start");
        return NULL;
    }
    loading->started_ms = wall_ms();
    loading->started_us = monotonic_us();
    loading->settings = server->settings;
    loading->directory = server->persistence.directory;
    loading->path = server->persistence.location.path;
    loading->keys = keys;
    loading->recovery.options =
        (struct recovery_options){warn, &loading->settings, &loading->status,
                                  location_access_for_recovery(server), !server->settings.appendonly};
    uv_queue_work(&server->loop, &loading->work, load_on_worker, after_loading);
    return loading;
}

void loading_cancel(struct loading *loading) {
    loading->status.cancelled = true;
}

bool loading_is_done(const struct loading *loading) {
    return loading->is_done;
}

struct loading_progress loading_progress(const struct loading *loading) {
    return (struct loading_progress){loading->started_ms, monotonic_us() - loading->started_us,
                                     loading->status.total_bytes, loading->status.loaded_bytes};
}

/* An older format has no place for some effects. The new segment names a snapshot that will never exist, so
 * recovery reaches it only through the old one. */
static void leave_older_segment(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct log_header header = {LOG_AFTER_DUMP, ++persistence->last_sequence,
                                random_identity(&server->random)};
    struct log_writer next;
    struct error cause;
    if (log_create(&next, persistence->directory, header, &cause))
        journal_switch(server, next, true);
    else
        journal_break(server, &cause);
}

static void take_up_log(struct server *server, struct recovery *recovery) {
    struct persistence *persistence = &server->persistence;
    struct journal *journal = &persistence->journal;
    if (persistence->has_segments) {
        journal->log = recovery->log;
        journal->safe = journal->flushed = 1; /* so that what a killed process left unsynced is synced soon */
        if (journal->log.header.version < LOG_VERSION) leave_older_segment(server);
        return;
    }
    persistence->has_segments = true;
    persistence->first_sequence = ++persistence->last_sequence;
    struct log_header header = {LOG_AFTER_DUMP, persistence->first_sequence, recovery->dump_id};
    struct error cause;
    if (!log_create(&journal->log, persistence->directory, header, &cause)) journal_break(server, &cause);
}

/* The log is off, so it does not hear of what is deleted from now on, and must not be replayed again. */
static void leave_log(struct server *server, struct recovery *recovery) {
    struct error error;
    log_close(&recovery->log);
    if (recovery->options.access == RECOVERY_BESIDE_WRITER)
        report_warning(
            server,
            "Another firn-server stores its data here. This one starts from that one's last snapshot");
    else if (recovery->passed_over_log)
        report_notice(server,
                      "Passing over the old write log, which an earlier start has replayed. A start with "
                      "appendonly yes would take it up again");
    if (recovery->replayed_effects == 0) return;
    if (server->settings.save.count > 0) {
        report_warning(server,
                       "Replayed an old write log, though the log is off. A snapshot will now replace it");
        server->persistence.save_is_urgent = true;
    } else if (recovery->options.access != RECOVERY_WRITES) {
        report_warning(
            server,
            "Replayed an old write log, though the log is off. So will every start that cannot write here");
    } else if (recovery_mark_replayed(server->persistence.directory, recovery, &error)) {
        report_warning(server,
                       "Replayed an old write log, though the log is off. No later start with it off will. "
                       "SAVE keeps those writes");
    } else {
        report_warning(server,
                       "Replayed an old write log, though the log is off, and the next start will too: %s",
                       error.text);
    }
}

static void adopt(struct server *server, struct recovery *recovery) {
    struct persistence *persistence = &server->persistence;
    bool restored = recovery->first.origin == LOG_AFTER_RESTORE;
    persistence->dump_id = recovery->dump_id;
    persistence->has_segments = recovery->last_sequence > 0;
    persistence->first_sequence = recovery->first.sequence;
    persistence->last_sequence = recovery->last_sequence;
    persistence->base_bytes = recovery->base_bytes;
    persistence->counts.changes = recovery->replayed_effects + restored;
    persistence->owes_separation =
        restored && base_file_is_shared(persistence->directory, recovery->first.sequence);
    if (restored)
        persistence->restored = (struct restored){.sequence = recovery->first.sequence,
                                                  .snapshot_id = recovery->first.snapshot_id};
    if (keyspace_backing_file(server->keys))
        closer_adopt_snapshot(server, keyspace_backing_file(server->keys));
    persistence->journal.earlier_bytes = recovery->log_bytes - recovery->log.size;
    if (recovery->options.log_is_off)
        leave_log(server, recovery);
    else
        take_up_log(server, recovery);
    if (!settings_store_data(&server->settings)) location_release(server);
}

static void announce(struct server *server, const struct recovery *recovery) {
    static const char *const log_risks[] = {
        [FSYNC_ALWAYS] = "neither a crash nor a power cut loses an acknowledged write",
        [FSYNC_EVERYSEC] = "a crash loses no acknowledged write, and a power cut about the last second",
        [FSYNC_NEVER] =
            "a crash loses no acknowledged write, and a power cut whatever the system had not yet written",
    };
    const struct settings *settings = &server->settings;
    const char *source = recovery->first.origin == LOG_AFTER_RESTORE ? "the snapshot that was last restored"
                         : recovery->has_dump                        ? DUMP_FILE
                                                                     : "no snapshot";
    report_notice(server, "Data lives in %s: %s, from %s and %s", server->persistence.location.path,
                  quantity(count_keys(server->keys), "key").text, source,
                  quantity(recovery->replayed_effects, "logged write").text);
    if (settings->appendonly)
        report_notice(server, "The write log is on: %s", log_risks[settings->appendfsync]);
    else if (settings->save.count > 0)
        report_notice(server, "The write log is off: a crash loses the writes since the last snapshot");
    else
        report_notice(server,
                      "Nothing is saved unless asked: a crash or a shutdown loses the writes since the "
                      "last SAVE or restore");
}

bool loading_finish(struct server *server, struct loading *loading, struct error *error) {
    bool succeeded = loading->succeeded;
    if (succeeded) {
        announce(server, &loading->recovery);
        adopt(server, &loading->recovery);
    } else {
        *error = loading->error;
    }
    free(loading);
    return succeeded;
}
