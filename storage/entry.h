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

/* The numbers of both are part of the file formats. */
enum value_type { TYPE_STRING, TYPE_HASH, TYPE_SET, TYPE_ZSET, TYPE_LIST, VALUE_TYPES };

/* What the bytes of a value are. collection/packed.h lays out the first two for a collection. */
enum value_form {
    FORM_PACKED, /* a string, or a small collection that can be used as it lies */
    FORM_FLAT,   /* a large collection's elements, end to end: only on the way into or out of a file */
    FORM_LARGE,  /* the address of a large collection: only in a live table */
};

/* As TYPE replies. */
static inline const char *type_name(enum value_type type) {
    static const char *const names[VALUE_TYPES] = {"string", "hash", "set", "zset", "list"};
    return names[type];
}

struct entry {
    struct slice key, value;
    int64_t deadline; /* the last Unix millisecond at which the key exists, or NO_DEADLINE */
    uint16_t use;     /* see use.h; only on the way into or out of a file */
    uint8_t type;     /* an enum value_type */
    uint8_t form;     /* an enum value_form */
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
    STATUS_WRONG_TYPE,
    STATUS_UNRECORDED, /* the owner has nowhere to record the change */
};

struct input;

/* Where a stream of entries goes. The entry is borrowed for the call; a false return ends the stream. */
struct entry_sink {
    bool (*add)(void *context, unsigned db, const struct entry *entry, struct error *error);
    void *context;
    /* If set, this may be called in place of `add` for a flat value, which is then never in memory whole. The
     * entry has only its length. */
    bool (*add_from)(void *context, unsigned db, const struct entry *entry, struct input *value,
                     struct error *error);
};
