#include "server/memory.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/script/scripts.h"
#include "server/server.h"

#define FIXED_ALLOWANCE (1 * MIB)
#define LEAST_SLACK (4 * MIB)
#define EXCESS_PER_WRITE (4 * KIB) /* what each write evicts of a tolerated excess, beyond its own size */
#define NESTED_SPARE (64 * KIB)    /* so that not every write of a long script has to ask */

static size_t buffer_bytes(const struct server *server) {
    return server->network.client_bytes + server->persistence.journal.log.pending.capacity +
           keyspace_scratch_bytes(server->keys);
}

size_t memory_used(const struct server *server) {
    return FIXED_ALLOWANCE + keyspace_memory_reserved(server->keys) + buffer_bytes(server) +
           scripts_memory(server->scripts);
}

size_t memory_resident(void) {
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file) return 0;
    const char *second_field = fgets(line, sizeof line, file) ? strchr(line, ' ') : NULL;
    fclose(file);
    return second_field ? strtoull(second_field, NULL, 10) * (size_t)sysconf(_SC_PAGESIZE) : 0;
}

static size_t difference(size_t larger, size_t smaller) {
    return larger > smaller ? larger - smaller : 0;
}

/* What the limit leaves for the keyspace. Keys make way for buffers only so far, or one large request in
 * transit could empty a cache. */
static size_t budget_for_keys(const struct server *server) {
    size_t limit = (size_t)server->settings.maxmemory;
    return difference(limit, FIXED_ALLOWANCE + MIN(buffer_bytes(server), limit / 16) +
                                 scripts_memory(server->scripts));
}

/* How far one request may go past the limit. */
static size_t slack(const struct server *server) {
    return MAX((size_t)server->settings.maxmemory / 8, LEAST_SLACK);
}

void memory_follow_settings(struct server *server) {
    server->keys->store.heap.frugal = server->settings.maxmemory > 0;
    if (server->settings.maxmemory > 0) return;
    server->memory = (struct memory_limit){.tolerated = SIZE_MAX, .unit_ceiling = SIZE_MAX};
    server->keys->allowance = SIZE_MAX;
}

/* Whether the claim would fit under `ceiling` if all that can be evicted were. */
static bool could_fit(struct keyspace *keys, struct claim claim, size_t ceiling) {
    size_t fixed = difference(keyspace_memory_reserved(keys), keyspace_memory_evictable(keys));
    return fixed + claim.added <= ceiling && claim.whole <= ceiling;
}

/* Resident memory follows the figure only if holes are closed as fast as evictions make them. */
static bool evict_to(struct keyspace *keys, size_t target) {
    size_t before = keyspace_memory_reserved(keys), held = before;
    while (held > target && keyspace_evict(keys)) held = keyspace_memory_reserved(keys);
    keyspace_reclaim_for(keys, difference(before, held));
    return held <= target;
}

static bool make_room(struct server *server, struct claim claim) {
    struct keyspace *keys = server->keys;
    struct memory_limit *memory = &server->memory;
    size_t budget = budget_for_keys(server), held = keyspace_memory_reserved(keys);
    size_t tolerated = difference(MIN(memory->tolerated, held), claim.added + EXCESS_PER_WRITE);
    size_t target = MAX(budget, tolerated);
    bool fits = held + claim.added <= budget ||
                (could_fit(keys, claim, budget) && evict_to(keys, target - claim.added));
    journal_end_unit(&server->persistence.journal);
    held = keyspace_memory_reserved(keys);
    memory->tolerated = fits ? target : SIZE_MAX;
    server->upkeep_is_due |= held > budget;
    keys->allowance = MAX(claim.added, difference(budget, held));
    /* As in Redis, the write that crosses the limit is still taken; but not if it would go far past. */
    if (fits || (held <= budget && claim.whole <= budget && held + claim.added <= budget + slack(server)))
        return true;
    keys->allowance = 0;
    return false;
}

bool memory_admit(struct server *server, size_t request_bytes, bool grows) {
    struct memory_limit *memory = &server->memory;
    size_t stored = grows ? request_bytes : 0;
    memory->is_full = !make_room(server, (struct claim){stored, stored});
    /* A transaction that only stores what it has sent must never be stopped halfway. */
    size_t when_stored = keyspace_memory_reserved(server->keys) + request_bytes + request_bytes / 8;
    memory->unit_ceiling = MAX(budget_for_keys(server), when_stored) + slack(server);
    return !memory->is_full;
}

void memory_admit_nested(struct server *server) {
    server->keys->allowance = difference(server->memory.unit_ceiling, keyspace_memory_reserved(server->keys));
}

/* A transaction or script expects its keys to stay, so nothing is evicted until it reaches its ceiling. */
static bool make_room_nested(struct server *server, struct claim claim) {
    struct keyspace *keys = server->keys;
    size_t ceiling = server->memory.unit_ceiling;
    if (claim.whole > (size_t)server->settings.maxmemory || !could_fit(keys, claim, ceiling)) return false;
    evict_to(keys, difference(ceiling, claim.added + NESTED_SPARE));
    memory_admit_nested(server);
    return keys->allowance >= claim.added;
}

bool memory_grant_claim(struct server *server, bool is_nested) {
    struct claim claim = server->keys->refused;
    return is_nested ? make_room_nested(server, claim) : make_room(server, claim);
}

bool memory_evict_step(struct server *server) {
    if (server->settings.maxmemory == 0) return false;
    size_t held = keyspace_memory_reserved(server->keys);
    return held > budget_for_keys(server) && evict_to(server->keys, held - 1);
}

struct thaw_room memory_thaw_room(const struct server *server) {
    struct keyspace *keys = server->keys;
    size_t limit = (size_t)server->settings.maxmemory;
    if (!server->settings.thaw) return THAW_NOTHING;
    if (limit == 0) return THAW_ALL;
    size_t budget = budget_for_keys(server), held = keyspace_memory_reserved(keys);
    /* The room ends at once, or the thaw would go through the whole file in search of ever smaller keys. */
    size_t spared = held + limit / 16 < budget ? budget - held : 0;
    size_t evictable = held <= budget ? budget - difference(held, keyspace_memory_evictable(keys)) : 0;
    if (keys->eviction.policy == EVICT_NOTHING) return (struct thaw_room){spared, spared};
    return (struct thaw_room){eviction_takes_any_key(&keys->eviction) ? evictable : spared, evictable};
}
