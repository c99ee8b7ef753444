/* The snapshots that clients are reading by name, or lately were, each open once. Every lookup checks that
 * the name still means the same file, so one that is moved in or replaced is seen at once. */
#pragma once

#include <sys/stat.h>

#include "server/os/closer.h"
#include "server/os/descriptors.h"
#include "storage/keyspace/keyspace.h"

struct location;

struct open_snapshot {
    struct list link;
    struct frozen *file;
    struct stat status;
    int64_t used_us;
    struct keyspace *keys; /* the view that its users share; NULL while it has none */
    size_t users;
};

struct catalog {
    struct catalog_parts {
        const struct location *location;
        struct keyspace *keys; /* whose scratch space the views borrow */
        struct io *io;
        struct closer *closer;
        struct gate *gate;
        struct descriptors *descriptors;
    } parts;
    struct list in_use; /* by SNAPSHOT USE */
    struct list idle;   /* least recently used first */
    size_t idle_count;
};

void catalog_init(struct catalog *catalog, const struct catalog_parts *parts);

/* No snapshot is in use. */
void catalog_deinit(struct catalog *catalog);

/* Appends a struct file_name for each snapshot in the directory, without its suffix, in alphabetical order.
 */
bool catalog_list(const struct catalog *catalog, struct buffer *names, struct error *error);

/* The result of either is borrowed until the next call or tick. The first gives only one that is open
 * already, and so reads nothing. */
struct open_snapshot *catalog_find(struct catalog *catalog, const char *file_name);
struct open_snapshot *catalog_open(struct catalog *catalog, const char *file_name, struct error *error);

/* Keeps a snapshot open, with a view of it, from the one call until the other. */
bool catalog_enter(struct catalog *catalog, struct open_snapshot *snapshot, struct error *error);
void catalog_leave(struct catalog *catalog, struct open_snapshot *snapshot);

/* Lets go of the files that have been idle for a while. */
void catalog_close_unused(struct catalog *catalog);

/* Words the lack of a snapshot, given its file's name. Returns false. */
bool catalog_explain_missing(const char *file_name, struct error *error);
