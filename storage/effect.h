/* A change to a keyspace, stated so that applying it again to the same data gives the same result at any
 * later time. The write log is a stream of these. */
#pragma once

#include "storage/entry.h"

/* The numbers are part of the log format. */
enum effect_kind {
    EFFECT_PUT = 1,      /* key, value, deadline */
    EFFECT_DELETE = 2,   /* key */
    EFFECT_DEADLINE = 3, /* key, deadline */
    EFFECT_PATCH = 4,    /* key, offset, and in `value` the bytes written there */
    EFFECT_FLUSH = 5,
    EFFECT_SWAP = 6,    /* other_db */
    EFFECT_EXPIRED = 7, /* key: a delete, because its deadline has passed */
    EFFECT_RENAME = 8,  /* key, other_db, and in `value` its key there */
    EFFECT_COPY = 9,    /* the same */
};

/* Fields that its kind does not use are zero or empty. */
struct effect {
    enum effect_kind kind;
    unsigned db, other_db;
    struct entry entry;
    size_t offset;
};
