#include "server/persist/catalog.h"

#include <fcntl.h>
#include <stdlib.h>

#include "server/os/closer.h"
#include "server/server.h"

enum { MOST_IDLE = 8 };

void catalog_init(struct catalog *catalog) {
    list_init(&catalog->in_use);
    list_init(&catalog->idle);
}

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

static struct open_snapshot *find_in(struct list *list, const char *file_name, const struct stat *status) {
    LIST_FOR_EACH (link, list) {
        struct open_snapshot *snapshot = CONTAINER_OF(link, struct open_snapshot, link);
        if (is_same_file(&snapshot->status, status) && strcmp(snapshot->file->name, file_name) == 0)
            return snapshot;
    }
    return NULL;
}

static void forget_oldest(struct catalog *catalog) {
    struct open_snapshot *snapshot = CONTAINER_OF(list_pop(&catalog->idle), struct open_snapshot, link);
    catalog->idle_count--;
    frozen_release(snapshot->file);
    free(snapshot);
}

static void add_idle(struct server *server, struct open_snapshot *snapshot) {
    struct catalog *catalog = &server->persistence.catalog;
    list_append(&catalog->idle, &snapshot->link);
    catalog->idle_count++;
    snapshot->used_ms = uv_now(&server->loop);
}

static void remove_idle(struct catalog *catalog, struct open_snapshot *snapshot) {
    list_remove(&snapshot->link);
    catalog->idle_count--;
}

static struct open_snapshot *open_file(struct server *server, const char *file_name,
                                       const struct stat *status, struct error *error) {
    int fd = file_open_regular(server->persistence.directory, file_name, O_NOFOLLOW, error);
    struct frozen *file = fd < 0 ? NULL : frozen_open(fd, file_name, error);
    if (!file) return NULL;
    closer_adopt_snapshot(server, file);
    struct open_snapshot *snapshot = malloc(sizeof *snapshot);
    if (snapshot) {
        *snapshot = (struct open_snapshot){.file = file, .status = *status};
    } else {
        frozen_release(file);
        error_set(error, ENOMEM, "cannot open %s", file_name);
    }
    return snapshot;
}

struct open_snapshot *catalog_open(struct server *server, const char *file_name, struct error *error) {
    struct catalog *catalog = &server->persistence.catalog;
    struct stat status;
    if (fstatat(server->persistence.directory, file_name, &status, AT_SYMLINK_NOFOLLOW) != 0) {
        if (errno == ENOENT)
            catalog_explain_missing(file_name, error);
        else
            error_set(error, errno, "cannot open %s", file_name);
        return NULL;
    }
    struct open_snapshot *snapshot = find_in(&catalog->in_use, file_name, &status);
    if (snapshot) return snapshot;
    while (catalog->idle_count > MOST_IDLE) forget_oldest(catalog);
    snapshot = find_in(&catalog->idle, file_name, &status);
    if (snapshot)
        remove_idle(catalog, snapshot);
    else
        snapshot = open_file(server, file_name, &status, error);
    if (snapshot) add_idle(server, snapshot);
    return snapshot;
}

static bool add_view(struct server *server, struct open_snapshot *snapshot, struct error *error) {
    struct catalog *catalog = &server->persistence.catalog;
    if (!network_hold_file(&server->network, error)) return false;
    snapshot->keys = keyspace_create_view(server->keys, snapshot->file, error);
    if (!snapshot->keys) {
        network_release_file(&server->network);
        return false;
    }
    remove_idle(catalog, snapshot);
    list_append(&catalog->in_use, &snapshot->link);
    return true;
}

bool catalog_enter(struct server *server, struct open_snapshot *snapshot, struct error *error) {
    if (snapshot->users == 0 && !add_view(server, snapshot, error)) return false;
    snapshot->users++;
    return true;
}

void catalog_leave(struct server *server, struct open_snapshot *snapshot) {
    if (--snapshot->users > 0) return;
    keyspace_destroy(snapshot->keys);
    snapshot->keys = NULL;
    network_release_file(&server->network);
    list_remove(&snapshot->link);
    if (server->persistence.catalog.idle_count >= MOST_IDLE) forget_oldest(&server->persistence.catalog);
    add_idle(server, snapshot);
}

void catalog_forget_older(struct catalog *catalog, uint64_t ms) {
    while (catalog->idle_count > 0 &&
           CONTAINER_OF(catalog->idle.next, struct open_snapshot, link)->used_ms < ms)
        forget_oldest(catalog);
}
