#include "server/persist/location.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "server/server.h"

#define USUAL_OWNER "dump.rdb"

/* CONFIG GET reports dump.fks, so that may come back in a configuration. */
static const char *owner_name(const struct settings *settings) {
    const char *name = settings->dbfilename;
    return !name[0] || strcmp(name, DUMP_FILE) == 0 ? USUAL_OWNER : name;
}

static bool belongs_to_another(const struct lock_owner *owner, const struct settings *settings) {
    return owner->text[0] && strcmp(owner->text, owner_name(settings)) != 0;
}

/* Replaces the shared directory, which is open, with this server's own folder if it has or needs one. */
static bool choose_folder(struct server *server, struct error *error) {
    struct persistence *persistence = &server->persistence;
    const struct settings *settings = &server->settings;
    struct lock_owner owner = lock_read_owner(persistence->directory);
    char folder[PATH_MAX];
    int length = snprintf(folder, sizeof folder, "%s/%s.firn", settings->dir, owner_name(settings));
    bool exists = length < (int)sizeof folder && access(folder, F_OK) == 0;
    if (!exists && !belongs_to_another(&owner, settings)) return true;
    if (!exists) {
        if (length >= (int)sizeof folder) errno = ENAMETOOLONG;
        if (length >= (int)sizeof folder || mkdir(folder, 0700) != 0)
            return fail_errno(error,
                              "%s holds the data of dbfilename %s, and %s cannot be made for this server's",
                              settings->dir, owner.text, folder);
        if (!file_sync_directory(persistence->directory, error)) return false;
        log_warning(server,
                    "%s holds the data of dbfilename %s, so this server's go in %s. To take that data "
                    "over, remove this folder and " LOCK_FILE,
                    settings->dir, owner.text, folder);
    }
    close(persistence->directory);
    memcpy(persistence->location.path, folder, sizeof folder);
    persistence->directory = directory_open(folder, error);
    return persistence->directory >= 0;
}

static void warn_if_owner_is_unknown(struct server *server) {
    const struct persistence *persistence = &server->persistence;
    const char *name = owner_name(&server->settings);
    bool is_shared = strcmp(persistence->location.path, server->settings.dir) == 0;
    if (!is_shared || strcmp(name, USUAL_OWNER) == 0 || lock_read_owner(persistence->directory).text[0])
        return;
    if (directory_has_data(persistence->directory))
        log_warning(server, "The data in %s has no recorded dbfilename, and is taken to be that of %s",
                    server->settings.dir, name);
}

bool location_open(struct server *server, struct error *error) {
    struct persistence *persistence = &server->persistence;
    memcpy(persistence->location.path, server->settings.dir, sizeof persistence->location.path);
    persistence->directory = directory_open(server->settings.dir, error);
    if (persistence->directory < 0 || !choose_folder(server, error)) return false;
    warn_if_owner_is_unknown(server);
    return !settings_store_data(&server->settings) || location_claim(server, error);
}

/* Another server may have come and gone since this one started. A save must replace its segments too. */
static bool catch_up(struct persistence *persistence, struct error *error) {
    struct buffer list = {0};
    bool listed = directory_list_segments(persistence->directory, &list, error);
    if (listed && list.length > 0) {
        uint64_t last;
        memcpy(&last, buffer_end(&list) - sizeof last, sizeof last);
        persistence->has_segments = true;
        persistence->last_sequence = MAX(persistence->last_sequence, last);
    }
    buffer_release(&list);
    return listed;
}

bool location_claim(struct server *server, struct error *error) {
    struct persistence *persistence = &server->persistence;
    struct location *location = &persistence->location;
    if (location->lock.is_held) return true;
    if (!lock_take(&location->lock, persistence->directory, location->path, error)) return false;
    struct lock_owner owner = lock_read_owner(persistence->directory);
    bool claimed = belongs_to_another(&owner, &server->settings)
                       ? fail(error, "%s now holds the data of dbfilename %s", location->path, owner.text)
                       : catch_up(persistence, error);
    if (!claimed)
        location_release(server);
    else if (!owner.text[0])
        lock_record_owner(&location->lock, owner_name(&server->settings));
    return claimed;
}

void location_release(struct server *server) {
    lock_release(&server->persistence.location.lock, server->persistence.directory);
}
