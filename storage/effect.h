/* A change to a keyspace, stated so that applying it again to the same data gives the same result at any
 * later time. The write log is a stream of these. */
#pragma once

#include "storage/entry.h"

/* The numbers are part of the log format. */
enum effect_kind {
    EFFECT_PUT = 1,      /* key, value, deadline: only for a string */
    EFFECT_DELETE = 2,   /* key */
    EFFECT_DEADLINE = 3, /* key, deadline */
    EFFECT_PATCH = 4,    /* key, in `number` an offset, and in `value` the bytes written there */
    EFFECT_FLUSH = 5,
    EFFECT_SWAP = 6,    /* other_db */
    EFFECT_EXPIRED = 7, /* key: a delete, because its deadline has passed */
    EFFECT_RENAME = 8,  /* key, other_db, and in `value` its key there */
    EFFECT_COPY = 9,    /* the same */

    /* Edits of a key's collection, with items as in collection/element.h in `value`. The first three make the
     * key if it is missing. None leaves it empty: that is stated as a delete. */
    EFFECT_PUT_MEMBERS = 10,    /* elements, and in `number` the type */
    EFFECT_PUSH_FRONT = 11,     /* members, each of which goes to the front in turn */
    EFFECT_PUSH_BACK = 12,      /* members */
    EFFECT_REMOVE_MEMBERS = 13, /* members */
    EFFECT_INSERT = 14,         /* a member, and in `number` its position */
    EFFECT_REPLACE = 15,        /* the same */
    EFFECT_REMOVE_EQUAL = 16,   /* a member; `number` is twice the most to remove, plus 1 if from the back */
    EFFECT_REMOVE_RANGE = 17,   /* a count, and in `number` the first position */
    EFFECT_KEEP_RANGE = 18,     /* the same */

    EFFECT_UPSTREAM = 19, /* changes no key, but says how far a Redis has been followed: see log/lineage.h */
};

static inline bool effect_is_edit(enum effect_kind kind) {
    return kind >= EFFECT_PUT_MEMBERS && kind <= EFFECT_KEEP_RANGE;
}

/* What a keyspace's owner is told about the key that an effect changes or makes. The log leaves it out. */
enum circumstance {
    KEY_IS_CHANGED,
    KEY_IS_NEW,           /* as the destination of a rename or a copy always is */
    KEY_REPLACES_EXPIRED, /* it is new, and one that had expired was still in its place */
    KEY_IS_EVICTED,
    KEY_IS_RESTATED, /* nothing about it has changed */
};

/* Fields that its kind does not use are zero or empty. An edit also tells the owner its entry's type. */
struct effect {
    enum effect_kind kind;
    unsigned db, other_db;
    enum circumstance circumstance;
    struct entry entry;
    uint64_t number;
};
