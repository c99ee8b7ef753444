/* From a data directory to a keyspace that is ready to serve. */
#include <inttypes.h>

#include "base/number.h"
#include "server/persist/closer.h"
#include "server/persist/import.h"
#include "server/server.h"
#include "storage/log/recovery.h"

static void warn(void *context, const char *text) {
    log_warning((struct server *)context, "%s", text);
}

static uint64_t count_keys(const struct keyspace *keys) {
    uint64_t count = 0;
    for (unsigned db = 0; db < keys->used_databases; db++) count += keyspace_counts(keys, db).keys;
    return count;
}

static bool load(struct server *server, struct recovery *recovery, struct error *error) {
    int directory = server->persistence.directory;
    if (!recover(directory, server->keys, recovery, error)) return false;
    if (recovery->has_dump || recovery->replayed_effects > 0 || recovery->first.origin == LOG_AFTER_RESTORE) {
        if (count_keys(server->keys) == 0) import_warn_of_unused_files(server);
        return true;
    }
    bool imported = false;
    if (import_from_redis(server, &imported, error) && !imported) return true;
    log_close(&recovery->log);
    return imported && recover(directory, server->keys, recovery, error);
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

static void adopt(struct server *server, struct recovery *recovery) {
    struct persistence *persistence = &server->persistence;
    bool restored = recovery->first.origin == LOG_AFTER_RESTORE;
    persistence->dump_id = recovery->dump_id;
    persistence->has_segments = recovery->log.fd >= 0;
    persistence->last_sequence = recovery->log.header.sequence;
    persistence->base_bytes = recovery->base_bytes;
    persistence->counts.changes = recovery->replayed_effects + restored;
    persistence->last_save_ms = wall_ms();
    persistence->last_save_us = monotonic_us();
    persistence->owes_separation = restored;
    if (restored)
        persistence->restored = (struct restored){.sequence = recovery->first.sequence,
                                                  .snapshot_id = recovery->first.snapshot_id};
    if (keyspace_base_file(server->keys)) closer_adopt_snapshot(server, keyspace_base_file(server->keys));

    struct journal *journal = &persistence->journal;
    struct error cause;
    journal->earlier_bytes = recovery->log_bytes - recovery->log.size;
    if (!server->settings.appendonly) {
        log_close(&recovery->log);
    } else if (persistence->has_segments) {
        journal->log = recovery->log;
        journal->safe = journal->flushed = 1; /* so that what a killed process left unsynced is synced soon */
        if (journal->log.header.version < LOG_VERSION) leave_older_segment(server);
    } else {
        persistence->has_segments = true;
        struct log_header header = {LOG_AFTER_DUMP, ++persistence->last_sequence, recovery->dump_id, 0};
        if (!log_create(&journal->log, persistence->directory, header, &cause)) journal_break(server, &cause);
    }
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
    log_notice(server, "Data lives in %s: %s, from %s and %s", settings->dir,
               quantity(count_keys(server->keys), "key").text, source,
               quantity(recovery->replayed_effects, "logged write").text);
    if (settings->appendonly)
        log_notice(server, "The write log is on: %s", log_risks[settings->appendfsync]);
    else if (settings->save.count > 0)
        log_notice(server, "The write log is off: a crash loses the writes since the last snapshot");
    else
        log_notice(server, "Nothing is saved unless asked: a crash or a shutdown loses the writes since the "
                           "last SAVE or restore");
}

bool persistence_start(struct server *server, struct error *error) {
    struct persistence *persistence = &server->persistence;
    persistence->jobs.has_wake = uv_async_init(&server->loop, &persistence->jobs.wake, NULL) == 0;
    if (!persistence->jobs.has_wake) return fail(error, "cannot start the event loop");
    persistence->directory = directory_open(server->settings.dir, error);
    struct recovery recovery = {.warn = warn, .context = server};
    if (persistence->directory < 0 || !load(server, &recovery, error)) return false;
    announce(server, &recovery);
    adopt(server, &recovery);
    return true;
}
