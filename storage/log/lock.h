/* The right to write to a data directory, which one server at a time has.
 *
 * The directory itself is locked, as every release has done. That does not reach other hosts on NFS, so a
 * file in it is locked too. The file stays, and names the owner of the data. */
#pragma once

#include "storage/file.h"

#define LOCK_FILE ".firn-lock"

struct directory_lock {
    bool is_held;
    int fd; /* of the file, while it is held; -1 if a full disk had no room for one */
};

enum lock_result { LOCK_TAKEN, LOCK_IN_USE, LOCK_FAILED };

/* Sets the error unless it is taken. */
enum lock_result lock_take(struct directory_lock *lock, int directory, const char *path, struct error *error);

/* Harmless if it is not held. */
void lock_release(struct directory_lock *lock, int directory);

struct lock_owner {
    char text[FILE_NAME_SIZE]; /* empty if none is recorded */
};

/* Needs no lock. */
struct lock_owner lock_read_owner(int directory);

/* If this fails the data simply has no owner yet. */
void lock_record_owner(const struct directory_lock *lock, const char *owner);
