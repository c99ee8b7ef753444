/* Keeping to `maxmemory`.
 *
 * A write is charged for what it adds, which its size does not tell. Room is made beforehand for a
 * small request's own bytes, and the keyspace gets an allowance. A command that needs more changes nothing
 * and says how much; room is then made for that, and it runs again. So keys are only ever evicted between
 * commands. */
#pragma once

#include "server/config/settings.h"
#include "server/replication/standing.h"
#include "storage/keyspace/keyspace.h"

struct commit;
struct network;
struct pushes;
struct tracking;

/* For the present transaction or script, in the keyspace's bytes. */
struct unit_room {
    size_t ceiling; /* how far it may go */
    size_t largest; /* entry that it may make */
};

#define UNLIMITED_ROOM ((struct unit_room){SIZE_MAX, SIZE_MAX})

/* Only the functions below change it. */
struct memory {
    const struct settings *settings;
    struct commit *commit;
    const struct network *network;
    const struct gate *gate;
    const struct standing *standing;
    const struct tracking *tracking;
    const struct pushes *pushes;
    struct keyspace *keys;
    size_t interpreter_bytes;

    /* When the limit is lowered, or buffers grow, the excess is evicted a little at a time, and this is the
     * size that the keyspace has got down to. Whatever writes have added on top is evicted before the next
     * one. */
    size_t tolerated;
    struct unit_room unit;
    bool is_full; /* as of the last write or script */
};

/* memory_use_keys comes next. */
struct memory memory_start(const struct settings *settings, struct commit *commit,
                           const struct network *network, const struct gate *gate,
                           const struct standing *standing, const struct tracking *tracking,
                           const struct pushes *pushes);
void memory_use_keys(struct memory *memory, struct keyspace *keys);
void memory_follow_settings(struct memory *memory);

/* A write gets its allowance as it is admitted. A read that loads a collection has only what the last one
 * left, so that must not get old. */
void memory_withdraw_allowance(struct memory *memory);
void memory_count_interpreter(struct memory *memory, size_t bytes);

/* The figure that the limit applies to: tables and records with their reserves, buffers, the Lua interpreter,
 * and a fixed allowance for the rest. */
size_t memory_used(const struct memory *memory);

enum growth {
    GROWTH_NONE,   /* as far as the command's flags tell */
    GROWTH_LIKELY, /* by up to the request's size */
    GROWTH_AT_ONCE /* the same, for a transaction: all of it must fit before any is run */
};

/* With a limit set: prepares for a request from a client. False, and `is_full` is set, when memory is over
 * the limit and eviction cannot help. */
bool memory_make_room(struct memory *memory, size_t request_bytes, enum growth growth);

/* Prepares for a write inside a transaction or script, which evicts nothing beforehand. */
void memory_allow_nested(struct memory *memory);

/* For a script that may go past the limit. */
void memory_set_unit_room(struct memory *memory, struct unit_room room);

/* Makes room for what the keyspace has just refused. False if there is none to be had. */
bool memory_grant_claim(struct memory *memory, bool is_nested, bool writes);

/* Evicts a key if memory is over the limit. False if it did not. */
bool memory_evict_step(struct memory *memory);

/* Frozen keys cannot be evicted, so those that the policy could take thaw as others make way. Any others stop
 * short of the limit, and stay in the file. */
struct thaw_room memory_thaw_room(const struct memory *memory);
