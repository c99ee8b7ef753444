#include "server/persist/loading.h"

#include <stdlib.h>

#include "common/clock.h"
#include "common/number.h"
#include "server/persist/import.h"
#include "server/persist/internal.h"
#include "server/persist/separate.h"
#include "storage/log/base_file.h"
#include "storage/log/recovery.h"

struct loading {
    struct io_task task;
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

/* A backup that is put back cannot be told from a directory that was copied, so the log still applies. */
static void warn_if_dump_was_put_back(struct loading *loading, const struct survey *survey) {
    const struct recovery *recovery = &loading->recovery;
    bool log_matters = recovery->replayed_effects > 0 || recovery->first.origin == LOG_AFTER_RESTORE;
    if (log_matters && time_is_later(survey->dump_changed_at, survey->log_changed_at))
        warn(&loading->settings,
             DUMP_FILE " changed after the write log did, and the log still applies. That is right after a "
                       "repair. To go "
                       "back to a backup instead, put it there with the firn-* files moved away");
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
        import_warn_of_unused_files(&import, keyspace_count_all_keys(loading->keys) > 0, before.written_at);
        return true;
    }
    bool imported = false;
    if (import_from_redis(&import, &imported, error) && !imported) return true;
    log_close(&recovery->log);
    return imported && recover(loading->directory, loading->keys, recovery, error);
}

static void load_on_worker(struct io_task *task) {
    struct loading *loading = CONTAINER_OF(task, struct loading, task);
    loading->succeeded = load(loading, &loading->error);
}

static void after_loading(struct io_task *task) {
    CONTAINER_OF(task, struct loading, task)->is_done = true;
}

bool loading_begin(struct persistence *persistence, struct error *error) {
    struct loading *loading = calloc(1, sizeof *loading);
    if (!loading) return fail_errno(error, "cannot start");
    loading->task = (struct io_task){.work = load_on_worker, .done = after_loading};
    loading->started_ms = wall_ms();
    loading->started_us = persistence_now_us(persistence);
    loading->settings = *persistence->settings;
    loading->directory = persistence->location.directory;
    loading->path = persistence->location.path;
    loading->keys = persistence->keys;
    loading->recovery.options =
        (struct recovery_options){.warn = warn,
                                  .context = &loading->settings,
                                  .status = &loading->status,
                                  .access = location_access_for_recovery(&persistence->location),
                                  .log_is_off = !persistence->settings->appendonly};
    persistence->loading = loading;
    persistence->io->submit(persistence->io, &loading->task);
    return true;
}

void loading_cancel(struct persistence *persistence) {
    if (persistence->loading) persistence->loading->status.cancelled = true;
}

bool loading_is_done(const struct persistence *persistence) {
    return persistence->loading->is_done;
}

bool loading_progress(const struct persistence *persistence, struct loading_progress *progress) {
    const struct loading *loading = persistence->loading;
    if (!loading) return false;
    *progress =
        (struct loading_progress){loading->started_ms, persistence_now_us(persistence) - loading->started_us,
                                  loading->status.total_bytes, loading->status.loaded_bytes};
    return true;
}

/* An older format has no place for some effects. The new segment names a snapshot that will never exist, so
 * recovery reaches it only through the old one. */
static void leave_older_segment(struct persistence *persistence) {
    struct log_header header = {LOG_AFTER_DUMP, persistence->manifest.last_sequence + 1,
                                random_identity(&persistence->random)};
    struct log_writer next;
    struct error cause;
    manifest_add_segment(&persistence->manifest, header.sequence);
    if (log_create(&next, persistence->location.directory, header, &cause))
        commit_rotate(persistence->commit, next);
    else
        commit_fail(persistence->commit, &cause);
}

static void continue_log(struct persistence *persistence, const struct recovery *recovery) {
    retention_recover(persistence, recovery);
    commit_continue_log(persistence->commit, recovery->log, recovery->log_bytes - recovery->log.size);
    if (recovery->log.header.version < LOG_VERSION) leave_older_segment(persistence);
}

static void begin_log(struct persistence *persistence) {
    struct manifest *manifest = &persistence->manifest;
    struct log_header header = {LOG_AFTER_DUMP, manifest_add_first_segment(manifest), manifest->dump_id};
    struct log_writer first;
    struct error cause;
    kept_segments_keep_only(persistence->location.directory, &(struct kept_segments){0}); /* of another log */
    if (log_create(&first, persistence->location.directory, header, &cause))
        commit_begin_log(persistence->commit, first);
    else
        commit_fail(persistence->commit, &cause);
}

/* The log is off, so it does not hear of what is deleted from now on, and must not be replayed again. */
static void leave_log(struct persistence *persistence, struct recovery *recovery) {
    const struct settings *settings = persistence->settings;
    struct error error;
    log_close(&recovery->log);
    if (recovery->options.access == RECOVERY_BESIDE_WRITER)
        report_warning(
            settings,
            "Another firn-server stores its data here. This one starts from that one's last snapshot");
    else if (recovery->passed_over_log)
        report_notice(settings,
                      "Passing over the old write log, which an earlier start has replayed. A start with "
                      "appendonly yes would take it up again");
    if (recovery->replayed_effects == 0) return;
    if (settings->save.count > 0) {
        report_warning(settings,
                       "Replayed an old write log, though the log is off. A snapshot will now replace it");
        schedule_make_urgent(&persistence->schedule);
    } else if (recovery->options.access != RECOVERY_WRITES) {
        report_warning(
            settings,
            "Replayed an old write log, though the log is off. So will every start that cannot write here");
    } else if (recovery_mark_replayed(persistence->location.directory, recovery, &error)) {
        report_warning(settings,
                       "Replayed an old write log, though the log is off. No later start with it off will. "
                       "SAVE keeps those writes");
    } else {
        report_warning(settings,
                       "Replayed an old write log, though the log is off, and the next start will too: %s",
                       error.text);
    }
}

static void adopt(struct persistence *persistence, struct recovery *recovery) {
    struct frozen *backing = keyspace_backing_file(persistence->keys);
    if (backing) persistence_adopt_snapshot(persistence, backing);
    persistence->manifest = manifest_after_recovery(recovery);
    schedule_count_replayed(&persistence->schedule, recovery->replayed_effects);
    commit_set_lineage(persistence->commit, &recovery->lineage);

    uint64_t restored_sequence = persistence->manifest.restored.sequence;
    if (restored_sequence) {
        schedule_count_replayed(&persistence->schedule, 1); /* dump.fks lacks the restore too */
        if (base_file_is_shared(persistence->location.directory, restored_sequence))
            separation_request(persistence);
    }

    if (recovery->options.log_is_off)
        leave_log(persistence, recovery);
    else if (persistence->manifest.may_have_segments)
        continue_log(persistence, recovery);
    else
        begin_log(persistence);
    if (!settings_store_data(persistence->settings)) location_release(&persistence->location);
}

static void announce(const struct persistence *persistence, const struct recovery *recovery) {
    static const char *const log_risks[] = {
        [FSYNC_ALWAYS] = "neither a crash nor a power cut loses an acknowledged write",
        [FSYNC_EVERYSEC] = "a crash loses no acknowledged write, and a power cut about the last second",
        [FSYNC_NEVER] =
            "a crash loses no acknowledged write, and a power cut whatever the system had not yet written",
    };
    const struct settings *settings = persistence->settings;
    const char *source = recovery->first.origin == LOG_AFTER_RESTORE ? "the snapshot that was last restored"
                         : recovery->has_dump                        ? DUMP_FILE
                                                                     : "no snapshot";
    report_notice(settings, "Data lives in %s: %s, from %s and %s", persistence->location.path,
                  quantity(keyspace_count_all_keys(persistence->keys), "key").text, source,
                  quantity(recovery->replayed_effects, "logged write").text);
    if (settings->appendonly)
        report_notice(settings, "The write log is on: %s", log_risks[settings->appendfsync]);
    else if (settings->save.count > 0)
        report_notice(settings, "The write log is off: a crash loses the writes since the last snapshot");
    else
        report_notice(settings,
                      "Nothing is saved unless asked: a crash or a shutdown loses the writes since the "
                      "last SAVE or restore");
}

bool loading_finish(struct persistence *persistence, struct error *error) {
    struct loading *loading = persistence->loading;
    assert(loading->is_done);
    bool succeeded = loading->succeeded;
    if (succeeded) {
        announce(persistence, &loading->recovery);
        adopt(persistence, &loading->recovery);
    } else {
        *error = loading->error;
    }
    free(loading);
    persistence->loading = NULL;
    return succeeded;
}
