/* The snapshots that clients are reading by name, or lately were, each open once. Every lookup checks that
 * the name still means the same file, so one that is moved in or replaced is seen at once. */
#pragma once

#include <sys/stat.h>

#include "storage/keyspace/keyspace.h"

struct server;

struct open_snapshot {
    struct list link;
    struct frozen *file;
    struct stat status;
    uint64_t used_ms;
    struct keyspace *keys; /* the view that its users share; NULL while it has none */
    size_t users;
};

struct catalog {
    struct list in_use; /* by SNAPSHOT USE */
    struct list idle;   /* least recently used first */
    size_t idle_count;
};

void catalog_init(struct catalog *catalog);

/* The result is borrowed until the next call or tick. */
struct open_snapshot *catalog_open(struct server *server, const char *file_name, struct error *error);

/* Keeps a snapshot open, with a view of it, from the one call until the other. */
bool catalog_enter(struct server *server, struct open_snapshot *snapshot, struct error *error);
void catalog_leave(struct server *server, struct open_snapshot *snapshot);

/* Lets go of the idle files that have not been used since `ms` on the loop's clock. */
void catalog_forget_older(struct catalog *catalog, uint64_t ms);

/* Words the lack of a snapshot, given its file's name. Returns false. */
bool catalog_explain_missing(const char *file_name, struct error *error);
