/* Where the data lives, and when the server may write there.
 *
 * Redis's servers can share a `dir` if their dbfilenames differ. Firn's files have fixed names, so the first
 * server to write there has the directory itself, and any with another dbfilename gets a folder in it.
 *
 * A server that stores nothing takes no lock, and needs no writable directory, until it is asked to write. */
#pragma once

#include "server/config/settings.h"
#include "storage/log/directory.h"
#include "storage/log/lock.h"
#include "storage/log/recovery.h"

struct location {
    const struct settings *settings;
    int directory;  /* the number never changes, though it may come to mean another directory */
    unsigned moves; /* how often it has */
    char path[PATH_MAX];
    struct directory_lock lock;
    struct survey known; /* while the lock is not held: the files that this server started from */
    bool awaits_folder;  /* the path is yet to be made, and the open directory is another server's */
};

void location_init(struct location *location, const struct settings *settings);
void location_deinit(struct location *location);

/* Chooses and opens the directory, and claims it if the server stores data. */
bool location_open(struct location *location, struct error *error);

/* A server that stores nothing takes the lock only to see to an old log, and only if it can. */
enum recovery_access location_access_for_recovery(struct location *location);

/* Makes sure of the right to write. Only between jobs, or as one starts. */
bool location_claim(struct location *location, struct error *error);

void location_release(struct location *location);

/* Moves to the directory that the path now leads to, unless that holds data. Only between jobs. */
bool location_follow_path(struct location *location, struct error *error);
