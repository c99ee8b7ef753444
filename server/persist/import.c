#include "server/persist/import.h"

#include <inttypes.h>
#include <unistd.h>

#include "base/number.h"
#include "server/server.h"
#include "storage/frozen/builder.h"
#include "storage/rdb/rdb.h"

static bool is_present(const struct server *server, const char *name) {
    struct stat status;
    return name[0] && fstatat(server->persistence.directory, name, &status, 0) == 0 && status.st_size > 0;
}

/* The name of Redis's append-only directory or file, if either is there. */
static const char *find_redis_log(const struct server *server) {
    const struct settings *settings = &server->settings;
    if (is_present(server, settings->appenddirname)) return settings->appenddirname;
    return is_present(server, settings->appendfilename) ? settings->appendfilename : NULL;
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
        log_notice(server, "Imported %s from %s, which is unchanged and no longer used",
                   quantity(builder_summary(builder).keys, "key").text, name);
    } else {
        converted = fail(error, "cannot import %s: %s. To start without it, move it out of %s", name,
                         error->text, dir);
    }
    input_deinit(&input);
    builder_destroy(builder);
    return converted;
}

bool import_from_redis(struct server *server, bool *imported, struct error *error) {
    const struct settings *settings = &server->settings;
    int directory = server->persistence.directory;
    const char *dir = settings->dir, *rdb = settings->dbfilename;
    const char *log = find_redis_log(server);
    if (log)
        return fail(
            error,
            "%s/%s is Redis's append-only log, which Firn cannot read and which may be newer than "
            "%s. Run 'redis-cli SAVE' against that Redis, then: firn-snapshot build %s/%s -o %s/" DUMP_FILE,
            dir, log, rdb, dir, rdb, dir);
    if (!is_present(server, rdb)) return true;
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

void import_warn_of_unused_files(struct server *server) {
    const char *dir = server->settings.dir, *rdb = server->settings.dbfilename;
    const char *found = is_present(server, rdb) ? rdb : find_redis_log(server);
    if (found)
        log_warning(server,
                    "Firn's own data has no keys, and Redis's %s is not used. To load Redis's last save, run "
                    "'firn-snapshot build %s/%s -o %s/redis.fks', then SNAPSHOT RESTORE redis",
                    found, dir, rdb, dir);
}
