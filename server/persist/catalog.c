#include "server/persist/catalog.h"

#include <assert.h>
#include <fcntl.h>
#include <stdlib.h>

#include "server/persist/location.h"

enum { MOST_IDLE = 8, LONGEST_IDLE_US = 2000000 };

void catalog_init(struct catalog *catalog, const struct catalog_parts *parts) {
    *catalog = (struct catalog){.parts = *parts};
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

static int64_t now_us(const struct catalog *catalog) {
    return catalog->parts.io->now_us(catalog->parts.io);
}

static void add_idle(struct catalog *catalog, struct open_snapshot *snapshot) {
    list_append(&catalog->idle, &snapshot->link);
    catalog->idle_count++;
    snapshot->used_us = now_us(catalog);
}

static void remove_idle(struct catalog *catalog, struct open_snapshot *snapshot) {
    list_remove(&snapshot->link);
    catalog->idle_count--;
}

static struct open_snapshot *open_file(struct catalog *catalog, const char *file_name,
                                       const struct stat *status, struct error *error) {
    int fd = file_open_regular(catalog->parts.location->directory, file_name, O_NOFOLLOW, error);
    struct frozen *file = fd < 0 ? NULL : frozen_open(fd, file_name, error);
    if (!file) return NULL;
    closer_adopt_snapshot(catalog->parts.closer, file);
    gate_add_file(catalog->parts.gate, file);
    struct open_snapshot *snapshot = malloc(sizeof *snapshot);
    if (snapshot) {
        *snapshot = (struct open_snapshot){.file = file, .status = *status};
    } else {
        frozen_release(file);
        error_set(error, ENOMEM, "cannot open %s", file_name);
    }
    return snapshot;
}

static bool look_at(const struct catalog *catalog, const char *file_name, struct stat *status) {
    return fstatat(catalog->parts.location->directory, file_name, status, AT_SYMLINK_NOFOLLOW) == 0;
}

struct open_snapshot *catalog_find(struct catalog *catalog, const char *file_name) {
    struct stat status;
    if (!look_at(catalog, file_name, &status)) return NULL;
    struct open_snapshot *snapshot = find_in(&catalog->in_use, file_name, &status);
    if (snapshot) return snapshot;
    snapshot = find_in(&catalog->idle, file_name, &status);
    if (!snapshot) return NULL;
    remove_idle(catalog, snapshot);
    add_idle(catalog, snapshot); /* as the most recently used */
    return snapshot;
}

struct open_snapshot *catalog_open(struct catalog *catalog, const char *file_name, struct error *error) {
    struct open_snapshot *snapshot = catalog_find(catalog, file_name);
    struct stat status;
    if (snapshot) return snapshot;
    if (!look_at(catalog, file_name, &status)) {
        if (errno == ENOENT)
            catalog_explain_missing(file_name, error);
        else
            error_set(error, errno, "cannot open %s", file_name);
        return NULL;
    }
    while (catalog->idle_count > MOST_IDLE) forget_oldest(catalog);
    snapshot = open_file(catalog, file_name, &status, error);
    if (snapshot) add_idle(catalog, snapshot);
    return snapshot;
}

static bool add_view(struct catalog *catalog, struct open_snapshot *snapshot, struct error *error) {
    if (!descriptors_add_file(catalog->parts.descriptors, error)) return false;
    snapshot->keys = keyspace_create_view(catalog->parts.keys, snapshot->file, error);
    if (!snapshot->keys) {
        descriptors_remove_file(catalog->parts.descriptors);
        return false;
    }
    remove_idle(catalog, snapshot);
    list_append(&catalog->in_use, &snapshot->link);
    return true;
}

bool catalog_enter(struct catalog *catalog, struct open_snapshot *snapshot, struct error *error) {
    if (snapshot->users == 0 && !add_view(catalog, snapshot, error)) return false;
    snapshot->users++;
    return true;
}

void catalog_leave(struct catalog *catalog, struct open_snapshot *snapshot) {
    assert(snapshot->users > 0);
    if (--snapshot->users > 0) return;
    keyspace_destroy(snapshot->keys);
    snapshot->keys = NULL;
    descriptors_remove_file(catalog->parts.descriptors);
    list_remove(&snapshot->link);
    if (catalog->idle_count >= MOST_IDLE) forget_oldest(catalog);
    add_idle(catalog, snapshot);
}

void catalog_close_unused(struct catalog *catalog) {
    while (catalog->idle_count > 0) {
        const struct open_snapshot *oldest = CONTAINER_OF(catalog->idle.next, struct open_snapshot, link);
        if (now_us(catalog) - oldest->used_us <= LONGEST_IDLE_US) return;
        forget_oldest(catalog);
    }
}

void catalog_deinit(struct catalog *catalog) {
    assert(list_is_empty(&catalog->in_use));
    while (catalog->idle_count > 0) forget_oldest(catalog);
}

struct listing {
    int directory;
    struct buffer *names;
};

static void collect_name(void *context, const char *file_name) {
    const struct listing *listing = context;
    struct slice name = slice_of(file_name);
    struct file_name entry;
    struct stat status;
    if (!slice_ends_with(name, SLICE(SNAPSHOT_SUFFIX))) return;
    name.length -= strlen(SNAPSHOT_SUFFIX);
    if (!snapshot_file_name(name, &entry)) return;
    if (fstatat(listing->directory, file_name, &status, AT_SYMLINK_NOFOLLOW) != 0 || !S_ISREG(status.st_mode))
        return;
    entry.text[name.length] = '\0';
    buffer_append(listing->names, (struct slice){entry.text, sizeof entry});
}

static int alphabetically(const void *a, const void *b) {
    return strcmp(a, b);
}

bool catalog_list(const struct catalog *catalog, struct buffer *names, struct error *error) {
    struct listing listing = {catalog->parts.location->directory, names};
    if (!file_list(listing.directory, collect_name, &listing, error)) return false;
    size_t count = names->length / sizeof(struct file_name);
    if (count > 0) qsort(names->data, count, sizeof(struct file_name), alphabetically);
    return true;
}
