#include "server/persist/catalog.h"

#include <fcntl.h>

#include "server/persist/closer.h"
#include "server/server.h"

bool catalog_explain_missing(const char *file_name, struct error *error) {
    struct slice name = {file_name, strlen(file_name) - strlen(SNAPSHOT_SUFFIX)};
    return fail(error, "no such snapshot '%.*s'%s", SLICE_ARGS(name, SNAPSHOT_NAME_MAX),
                slice_ends_with(name, SLICE(SNAPSHOT_SUFFIX)) ? "; give the name without " SNAPSHOT_SUFFIX
                                                              : "");
}

static bool is_same_file(const struct stat *a, const struct stat *b) {
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino && a->st_size == b->st_size &&
           a->st_ctim.tv_sec == b->st_ctim.tv_sec && a->st_ctim.tv_nsec == b->st_ctim.tv_nsec;
}

static struct open_snapshot *place_for(struct catalog *catalog, const char *file_name) {
    struct open_snapshot *oldest = catalog->open;
    for (struct open_snapshot *place = catalog->open; place < catalog->open + CATALOG_SIZE; place++) {
        if (place->file && strcmp(place->file->name, file_name) == 0) return place;
        if (place->used_ms < oldest->used_ms) oldest = place;
    }
    return oldest;
}

static void forget(struct open_snapshot *place) {
    frozen_release(place->file);
    *place = (struct open_snapshot){0};
}

struct frozen *catalog_open(struct server *server, const char *file_name, struct error *error) {
    int directory = server->persistence.directory;
    struct stat status;
    if (fstatat(directory, file_name, &status, AT_SYMLINK_NOFOLLOW) != 0) {
        if (errno == ENOENT)
            catalog_explain_missing(file_name, error);
        else
            error_set(error, errno, "cannot open %s", file_name);
        return NULL;
    }
    struct open_snapshot *place = place_for(&server->persistence.catalog, file_name);
    if (!place->file || strcmp(place->file->name, file_name) != 0 || !is_same_file(&place->status, &status)) {
        forget(place);
        int fd = file_open_regular(directory, file_name, O_NOFOLLOW, error);
        place->file = fd < 0 ? NULL : frozen_open(fd, file_name, error);
        if (!place->file) return NULL;
        place->status = status;
        closer_adopt_snapshot(server, place->file);
    }
    place->used_ms = uv_now(&server->loop);
    return place->file;
}

void catalog_forget_older(struct catalog *catalog, uint64_t ms) {
    for (struct open_snapshot *place = catalog->open; place < catalog->open + CATALOG_SIZE; place++)
        if (place->used_ms < ms) forget(place);
    buffer_release(&catalog->head);
    buffer_release(&catalog->value);
}
