#include "server/execute/memory.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/script/scripts.h"
#include "server/server.h"

#define FIXED_ALLOWANCE (1 * MIB)
#define LEAST_SLACK (4 * MIB)
#define EXCESS_PER_WRITE (4 * KIB) /* what each write evicts of a tolerated excess, beyond its own size */
#define MOST_PREPAID (64 * KIB)    /* a larger request may only replace a value, or store nothing */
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
    server->memory = MEMORY_UNLIMITED;
    server->keys->allowance = SIZE_MAX;
}

/* A record's block, with its share of the holes, is up to a tenth larger than its key and value. Where
 * eviction would take it again at once, after all the other keys, it does not fit. */
static size_t largest_entry(const struct server *server, size_t budget) {
    return server->keys->eviction.policy == EVICT_NOTHING ? budget : budget - budget / 11;
}

/* Whether `added` bytes would fit under `ceiling` if all that can be evicted were. */
static bool could_fit(struct keyspace *keys, size_t added, size_t ceiling) {
    return difference(keyspace_memory_reserved(keys), keyspace_memory_evictable(keys)) + added <= ceiling;
}

/* Resident memory follows the figure only if holes are closed as fast as evictions make them. */
static bool evict_to(struct keyspace *keys, size_t target, const struct claim *claim) {
    size_t before = keyspace_memory_reserved(keys), held = before;
    while (held > target && keyspace_evict(keys, claim)) held = keyspace_memory_reserved(keys);
    keyspace_reclaim_for(keys, difference(before, held));
    return held <= target;
}

/* Evicts for the claim, and for all that earlier writes have added past the limit, but for only a little of a
 * tolerated excess. False if that is not enough, and then it evicts nothing unless it seemed to be. */
static bool evict_for(struct server *server, const struct claim *claim, size_t budget) {
    struct keyspace *keys = server->keys;
    struct memory_limit *memory = &server->memory;
    memory->tolerated = MIN(memory->tolerated, keyspace_memory_reserved(keys));
    if (!could_fit(keys, claim->added, budget)) return false;
    size_t target = MAX(budget, difference(memory->tolerated, claim->added + EXCESS_PER_WRITE));
    if (!evict_to(keys, target - claim->added, claim)) return false;
    memory->tolerated = target;
    return true;
}

/* As in Redis, the write that crosses the limit is still taken; but not if it would go far past. */
static bool may_cross_limit(struct server *server, size_t added, size_t budget) {
    struct keyspace *keys = server->keys;
    while (keyspace_memory_reserved(keys) > budget && keyspace_reclaim_expired(keys)) {
    }
    size_t held = keyspace_memory_reserved(keys);
    return held <= budget && held + added <= budget + slack(server);
}

/* Sets the keyspace's allowance, which covers the claim exactly when this is true. */
static bool make_room(struct server *server, struct claim claim) {
    struct keyspace *keys = server->keys;
    size_t budget = budget_for_keys(server), largest = largest_entry(server, budget);
    bool has_room = budget > 0 && claim.whole <= largest &&
                    (evict_for(server, &claim, budget) || may_cross_limit(server, claim.added, budget));
    journal_end_unit(&server->persistence.journal);

    size_t held = keyspace_memory_reserved(keys);
    if (held > budget) server->upkeep_is_due = true;
    keys->allowance = has_room ? MAX(claim.added, difference(largest, held)) : 0;
    return has_room;
}

bool memory_admit(struct server *server, size_t request_bytes, enum growth growth) {
    struct memory_limit *memory = &server->memory;
    size_t prepaid = growth == GROWTH_LIKELY ? MIN(request_bytes, MOST_PREPAID) : 0;
    if (growth == GROWTH_AT_ONCE) prepaid = request_bytes;
    memory->is_full = !make_room(server, (struct claim){prepaid, prepaid});

    /* A transaction that only stores what it has prepaid must never be stopped halfway. The present size
     * counts only if there was room, or each unit on a full server would raise the ceiling for the next. */
    size_t budget = budget_for_keys(server), held = keyspace_memory_reserved(server->keys);
    size_t start = memory->is_full ? MIN(memory->tolerated, held) : held + prepaid + prepaid / 8;
    memory->unit_ceiling = MAX(budget, start) + slack(server);
    memory->unit_largest = MAX(largest_entry(server, budget), MOST_PREPAID);
    return !memory->is_full;
}

void memory_lift_ceiling(struct server *server) {
    server->memory.unit_ceiling = server->memory.unit_largest = SIZE_MAX;
}

void memory_admit_nested(struct server *server) {
    const struct memory_limit *memory = &server->memory;
    size_t room = difference(memory->unit_ceiling, keyspace_memory_reserved(server->keys));
    server->keys->allowance = MIN(room, memory->unit_largest);
}

/* A transaction or script expects its keys to stay, so nothing is evicted until it reaches its ceiling. */
static bool make_room_nested(struct server *server, struct claim claim) {
    struct keyspace *keys = server->keys;
    size_t ceiling = server->memory.unit_ceiling;
    if (claim.whole > server->memory.unit_largest || !could_fit(keys, claim.added, ceiling)) return false;
    evict_to(keys, difference(ceiling, claim.added + NESTED_SPARE), &claim);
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
    return held > budget_for_keys(server) && evict_to(server->keys, held - 1, NULL);
}

struct thaw_room memory_thaw_room(const struct server *server) {
    struct keyspace *keys = server->keys;
    size_t limit = (size_t)server->settings.maxmemory;
    if (!server->settings.thaw) return THAW_NOTHING;
    if (limit == 0) return THAW_ALL;
    size_t budget = budget_for_keys(server), held = keyspace_memory_reserved(keys);

    /* Near the limit this drops straight to nothing. If it shrank by degrees, the thaw would go through the
     * whole file in search of ever smaller keys. */
    size_t free_room = held + limit / 16 < budget ? budget - held : 0;
    if (keys->eviction.policy == EVICT_NOTHING) return (struct thaw_room){free_room, free_room};

    size_t unevictable = difference(held, keyspace_memory_evictable(keys));
    size_t room_by_evicting = held <= budget ? largest_entry(server, budget - unevictable) : 0;
    return (struct thaw_room){eviction_takes_any_key(&keys->eviction) ? room_by_evicting : free_room,
                              room_by_evicting};
}
