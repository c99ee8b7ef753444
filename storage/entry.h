/* The vocabulary that every part of storage shares. */
#pragma once

#include <stdint.h>

#include "common/error.h"
#include "common/slice.h"

#define MAX_STRING_BYTES (512 * MIB) /* for keys and values alike */

enum {
    MAX_DATABASES = 4096,
    NO_DEADLINE = 0,
};

struct entry {
    struct slice key, value;
    int64_t deadline; /* the last Unix millisecond at which the key exists, or NO_DEADLINE */
    uint16_t use;     /* see use.h; only on the way into or out of a file */
};

static inline bool deadline_has_passed(int64_t deadline, int64_t now_ms) {
    return deadline != NO_DEADLINE && now_ms > deadline;
}

/* An operation that reports anything but STATUS_OK has changed nothing that a reader can see. */
enum status {
    STATUS_OK,
    STATUS_MISSING,
    STATUS_NO_MEMORY,
    STATUS_NO_ROOM, /* the keyspace's owner cannot take the change now */
    STATUS_DAMAGED, /* a file failed its checksum, or could not be read */
    STATUS_COLD,    /* a file's page is not in memory: see frozen/gate.h */
};

/* Where a stream of entries goes. The entry is borrowed for the call; a false return ends the stream. */
struct entry_sink {
    bool (*add)(void *context, unsigned db, const struct entry *entry, struct error *error);
    void *context;
};
