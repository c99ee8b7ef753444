#include "server/persist/import.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/number.h"
#include "server/observe/report.h"
#include "storage/frozen/builder.h"
#include "storage/log/directory.h"
#include "storage/rdb/rdb.h"

/* Redis's files are in `dir`, which is the working directory. */
static bool find_file(const char *name, struct stat *status) {
    return name[0] && strcmp(name, DUMP_FILE) != 0 && stat(name, status) == 0 && status->st_size > 0;
}

static bool is_present(const char *name) {
    struct stat status;
    return find_file(name, &status);
}

/* The name of Redis's append-only directory or file, if either is there. */
static const char *find_redis_log(const struct import *import) {
    const struct settings *settings = import->settings;
    if (is_present(settings->appenddirname)) return settings->appenddirname;
    return is_present(settings->appendfilename) ? settings->appendfilename : NULL;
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
    if (converted && rdb_describe_others(&summary, options.hides_keys, &others)) {
        converted = fail(error,
                         "%s holds what Firn lacks (%s). To take the rest alone, run: firn-snapshot "
                         "build %s/%s --skip-other-types -o %s/" DUMP_FILE,
                         name, others.text, dir, name, import->path);
    } else if (converted && builder_finish(builder, DUMP_FILE, error)) {
        report(import->settings, LEVEL_NOTICE, "Imported %s from %s, which is unchanged and no longer used",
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
    const char *dir = settings->dir, *rdb = settings->dbfilename;
    const char *log = find_redis_log(import);
    if (log)
        return fail(
            error,
            "%s/%s is Redis's append-only log, which Firn cannot read and which may be newer than "
            "%s. Run 'redis-cli SAVE' against that Redis, then: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
            dir, log, rdb, dir, rdb, import->path);
    if (!is_present(rdb)) return true;
    if (!settings_store_data(settings))
        return fail(error,
                    "%s holds Redis's data, and with save \"\" Firn writes nothing unasked. To start empty, "
                    "move it away or give dbfilename \"\". To import it, run: firn-snapshot build %s/%s -o "
                    "%s/" DUMP_FILE,
                    rdb, dir, rdb, import->path);
    int fd = file_open_regular(AT_FDCWD, rdb, 0, error);
    if (fd < 0) return false;
    struct frozen_header header;
    *imported = frozen_read_header(fd, rdb, &header, error)
                    ? fail(error, "%s/%s is a Firn snapshot. To start from it, rename it to %s/" DUMP_FILE,
                           dir, rdb, import->path)
                    : convert_rdb(import, fd, error);
    close(fd);
    return *imported;
}

struct last_write {
    int directory;
    struct timespec time;
};

static void note_write(void *context, const char *name) {
    struct last_write *last = context;
    struct stat status;
    if (name[0] != '.' && fstatat(last->directory, name, &status, 0) == 0)
        last->time = later_time(last->time, status.st_mtim);
}

/* When a file, or any file in a directory, was last written. */
static struct timespec written_at(const char *name) {
    struct stat status;
    struct error ignored;
    if (!find_file(name, &status)) return (struct timespec){0};
    if (!S_ISDIR(status.st_mode)) return status.st_mtim;
    struct last_write last = {.directory = directory_open(name, &ignored)};
    if (last.directory < 0) return status.st_mtim;
    file_list(last.directory, note_write, &last, &ignored);
    close(last.directory);
    return last.time;
}

void import_warn_of_unused_files(const struct import *import, bool has_keys, struct timespec stored_at) {
    const char *dir = import->settings->dir, *rdb = import->settings->dbfilename,
               *log = find_redis_log(import);
    bool log_is_last = log && (!is_present(rdb) || time_is_later(written_at(log), written_at(rdb)));
    const char *last = log_is_last ? log : rdb;
    if (!is_present(last) || (has_keys && !time_is_later(written_at(last), stored_at))) return;
    report(import->settings, LEVEL_WARNING,
           "Firn's own data %s, and Redis's %s is not used. To load Redis's data, %srun "
           "'firn-snapshot build %s/%s -o %s/redis.fks', then SNAPSHOT RESTORE redis",
           has_keys ? "is the older" : "has no keys", last, log_is_last ? "have that Redis SAVE, " : "", dir,
           rdb, import->path);
}
