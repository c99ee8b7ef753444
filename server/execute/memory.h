/* Keeping to `maxmemory`.
 *
 * A write is charged for what it adds, which its size does not tell. Room is made beforehand for a
 * small request's own bytes, and the keyspace gets an allowance. A command that needs more changes nothing
 * and says how much; room is then made for that, and it runs again. So keys are only ever evicted between
 * commands. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "storage/keyspace/keyspace.h"

struct server;

/* Both sizes count only the keyspace's bytes. */
struct memory_limit {
    /* When the limit is lowered, or buffers grow, the excess is evicted a little at a time, and this is what
     * is left of it. Whatever writes have added on top is evicted before the next one. */
    size_t tolerated;
    size_t unit_ceiling; /* how far the present transaction or script may go */
    size_t unit_largest; /* the largest entry that it may make */
    bool is_full;        /* as of the last write or script */
};

#define MEMORY_UNLIMITED ((struct memory_limit){SIZE_MAX, SIZE_MAX, SIZE_MAX, false})

/* The figure that the limit applies to: tables and records with their reserves, buffers, the Lua interpreter,
 * and a fixed allowance for the rest. */
size_t memory_used(const struct server *server);

/* What the system says is resident, mapped files included. */
size_t memory_resident(void);

void memory_follow_settings(struct server *server);

enum growth {
    GROWTH_NONE,   /* as far as the command's flags tell */
    GROWTH_LIKELY, /* by up to the request's size */
    GROWTH_AT_ONCE /* the same, for a transaction: all of it must fit before any is run */
};

/* With a limit set: prepares for a request from a client. False, as is `is_full`, when memory is over the
 * limit and eviction cannot help. */
bool memory_admit(struct server *server, size_t request_bytes, enum growth growth);

/* Lets the rest of the present request go past the limit, as a script may ask to. */
void memory_lift_ceiling(struct server *server);

/* The same for a write inside a transaction or script. */
void memory_admit_nested(struct server *server);

/* Makes room for what the keyspace has just refused. False if there is none to be had. */
bool memory_grant_claim(struct server *server, bool is_nested);

/* Evicts a key if memory is over the limit. False if it did not. */
bool memory_evict_step(struct server *server);

/* Frozen keys cannot be evicted, so those that the policy could take thaw as others make way. Any others stop
 * short of the limit, and stay in the file. */
struct thaw_room memory_thaw_room(const struct server *server);
