/* From a data directory to a keyspace that is ready to serve. */
#include <inttypes.h>
#include <unistd.h>

#include "server/server.h"
#include "storage/frozen/builder.h"
#include "storage/log/recovery.h"
#include "storage/rdb/rdb.h"

/* Whether a file that is not empty has come or changed since then. */
static bool is_newer(int directory, const char *name, int64_t then_ms) {
    struct stat status;
    return name[0] && fstatat(directory, name, &status, 0) == 0 && status.st_size > 0 &&
           status.st_ctim.tv_sec * 1000 + status.st_ctim.tv_nsec / 1000000 > then_ms;
}

static bool convert_rdb(struct server *server, int fd, struct error *error) {
    const char *name = server->settings.dbfilename, *dir = server->settings.dir;
    struct builder_options options = {
        .directory = server->persistence.directory, .random = &server->random, .instant_ms = wall_ms()};
    struct builder *builder = builder_create(&options, error);
    struct input input = input_from_fd(fd);
    struct rdb_summary summary;
    struct error others;
    bool converted = builder && rdb_read(&input, options.instant_ms, builder_sink(builder), &summary, error);
    if (converted && rdb_describe_others(&summary, &others)) {
        converted = fail(error,
                         "%s holds more than strings (%s). To take its strings alone, run: firn-snapshot "
                         "build %s/%s --skip-other-types -o %s/" DUMP_FILE,
                         name, others.text, dir, name, dir);
    } else if (converted && builder_finish(builder, DUMP_FILE, error)) {
        log_notice(server, "Imported %" PRIu64 " keys from %s, which is unchanged and no longer used",
                   builder_summary(builder).keys, name);
    } else {
        converted = fail(error, "cannot import %s: %s. To start without it, move it out of %s", name,
                         error->text, dir);
    }
    input_deinit(&input);
    builder_destroy(builder);
    return converted;
}

/* With no data of Firn's own, Redis's must not be passed over in silence, unless an empty
 * snapshot was saved after it came. */
static bool import_from_redis(struct server *server, int64_t saved_ms, bool *imported, struct error *error) {
    const struct settings *settings = &server->settings;
    int directory = server->persistence.directory;
    const char *dir = settings->dir, *rdb = settings->dbfilename;
    const char *log = is_newer(directory, settings->appenddirname, saved_ms)    ? settings->appenddirname
                      : is_newer(directory, settings->appendfilename, saved_ms) ? settings->appendfilename
                                                                                : NULL;
    if (log)
        return fail(error,
                    "%s/%s is Redis's append-only log, which Firn cannot read and which may be newer than "
                    "%s. Run 'redis-cli SAVE' against that Redis, "
                    "then: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
                    dir, log, rdb, dir, rdb, dir);
    if (!is_newer(directory, rdb, saved_ms)) return true;
    if (!settings->appendonly && settings->save.count == 0)
        return fail(error,
                    "%s holds Redis's data, and with save \"\" Firn writes nothing unasked. Move it away, or "
                    "import it with: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
                    rdb, dir, rdb, dir);
    int fd = file_open_regular(directory, rdb, 0, error);
    if (fd < 0) return false;
    *imported = convert_rdb(server, fd, error);
    close(fd);
    return *imported;
}

static void warn(void *context, const char *text) {
    log_warning((struct server *)context, "%s", text);
}

static bool load(struct server *server, struct recovery *recovery, struct error *error) {
    int directory = server->persistence.directory;
    if (!recover(directory, server->keys, recovery, error)) return false;
    if (server->keys->used_databases > 0 || recovery->replayed_effects > 0 ||
        recovery->first.origin == LOG_AFTER_RESTORE)
        return true;
    bool imported = false;
    if (import_from_redis(server, recovery->dump_instant_ms, &imported, error) && !imported) return true;
    log_close(&recovery->log);
    return imported && recover(directory, server->keys, recovery, error);
}

static void adopt(struct server *server, struct recovery *recovery) {
    struct persistence *persistence = &server->persistence;
    bool restored = recovery->first.origin == LOG_AFTER_RESTORE;
    persistence->dump_id = recovery->dump_id;
    persistence->has_segments = recovery->log.fd >= 0;
    persistence->last_sequence = recovery->log.header.sequence;
    persistence->base_bytes = recovery->base_bytes;
    persistence->changes = recovery->replayed_effects + restored;
    persistence->last_save_ms = wall_ms();
    if (restored)
        persistence->restored = (struct restored){.sequence = recovery->first.sequence,
                                                  .snapshot_id = recovery->first.snapshot_id};
    if (keyspace_base_file(server->keys)) jobs_adopt_snapshot(server, keyspace_base_file(server->keys));

    struct journal *journal = &persistence->journal;
    struct error cause;
    journal->earlier_bytes = recovery->log_bytes - recovery->log.size;
    if (!server->settings.appendonly) {
        log_close(&recovery->log);
    } else if (persistence->has_segments) {
        journal->log = recovery->log;
        journal->safe = journal->flushed = 1; /* so that what a killed process left unsynced is synced soon */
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
    uint64_t keys = 0;
    for (unsigned db = 0; db < server->keys->used_databases; db++)
        keys += keyspace_counts(server->keys, db).keys;
    const char *source = recovery->first.origin == LOG_AFTER_RESTORE ? "the snapshot that was last restored"
                         : recovery->has_dump                        ? DUMP_FILE
                                                                     : "no snapshot";
    log_notice(server, "Data lives in %s: %" PRIu64 " keys, from %s and %" PRIu64 " logged writes",
               settings->dir, keys, source, recovery->replayed_effects);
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
