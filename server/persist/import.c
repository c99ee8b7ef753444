#include "server/persist/import.h"

#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/number.h"
#include "server/logger.h"
#include "storage/frozen/builder.h"
#include "storage/log/directory.h"
#include "storage/rdb/rdb.h"

static bool is_present(const struct import *import, const char *name) {
    struct stat status;
    return name[0] && fstatat(import->directory, name, &status, 0) == 0 && status.st_size > 0;
}

/* The name of Redis's append-only directory or file, if either is there. */
static const char *find_redis_log(const struct import *import) {
    const struct settings *settings = import->settings;
    if (is_present(import, settings->appenddirname)) return settings->appenddirname;
    return is_present(import, settings->appendfilename) ? settings->appendfilename : NULL;
}

struct watched_file {
    int fd;
    struct load_status *status;
};

static ssize_t read_and_count(void *context, char *to, size_t room) {
    const struct watched_file *file = context;
    if (file->status->cancelled) {
        errno = ECANCELED;
        return -1;
    }
    ssize_t got = read(file->fd, to, room);
    if (got > 0) file->status->loaded_bytes += (uint64_t)got;
    return got;
}

static bool convert_rdb(const struct import *import, int fd, struct error *error) {
    const char *name = import->settings->dbfilename, *dir = import->settings->dir;
    struct random random = random_from_system();
    struct builder_options options = {.directory = import->directory,
                                      .random = &random,
                                      .instant_ms = wall_ms(),
                                      .hides_keys = true,
                                      .cancelled = &import->status->cancelled};
    struct builder *builder = builder_create(&options, error);
    struct input input = input_from_fd(fd);
    struct watched_file file = {fd, import->status};
    struct stat status;
    input.source = read_and_count;
    input.context = &file;
    import->status->loaded_bytes = 0;
    import->status->total_bytes = fstat(fd, &status) == 0 ? (uint64_t)status.st_size : 0;
    struct rdb_summary summary;
    struct error others;
    bool converted = builder && rdb_read(&input, options.instant_ms, builder_sink(builder), &summary, error);
    if (converted && rdb_describe_others(&summary, &others)) {
        converted = fail(error,
                         "%s holds more than strings (%s). To take its strings alone, run: firn-snapshot "
                         "build %s/%s --skip-other-types -o %s/" DUMP_FILE,
                         name, others.text, dir, name, dir);
    } else if (converted && builder_finish(builder, DUMP_FILE, error)) {
        logger_write(import->settings, LEVEL_NOTICE,
                     "Imported %s from %s, which is unchanged and no longer used",
                     quantity(builder_summary(builder).keys, "key").text, name);
    } else {
        converted = fail(error, "cannot import %s: %s. To start without it, move it out of %s", name,
                         error->text, dir);
    }
    input_deinit(&input);
    builder_destroy(builder);
    return converted;
}

bool import_from_redis(const struct import *import, bool *imported, struct error *error) {
    const struct settings *settings = import->settings;
    int directory = import->directory;
    const char *dir = settings->dir, *rdb = settings->dbfilename;
    const char *log = find_redis_log(import);
    if (log)
        return fail(
            error,
            "%s/%s is Redis's append-only log, which Firn cannot read and which may be newer than "
            "%s. Run 'redis-cli SAVE' against that Redis, then: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
            dir, log, rdb, dir, rdb, dir);
    if (!is_present(import, rdb)) return true;
    if (!settings->appendonly && settings->save.count == 0)
        return fail(error,
                    "%s holds Redis's data, and with save \"\" Firn writes nothing unasked. Move it away, or "
                    "import it with: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
                    rdb, dir, rdb, dir);
    int fd = file_open_regular(directory, rdb, 0, error);
    if (fd < 0) return false;
    *imported = convert_rdb(import, fd, error);
    close(fd);
    return *imported;
}

void import_warn_of_unused_files(const struct import *import) {
    const char *dir = import->settings->dir, *rdb = import->settings->dbfilename;
    const char *found = is_present(import, rdb) ? rdb : find_redis_log(import);
    if (found)
        logger_write(
            import->settings, LEVEL_WARNING,
            "Firn's own data has no keys, and Redis's %s is not used. To load Redis's last save, run "
            "'firn-snapshot build %s/%s -o %s/redis.fks', then SNAPSHOT RESTORE redis",
            found, dir, rdb, dir);
}
