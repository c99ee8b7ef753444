#include "server/execute/memory.h"

#include "server/execute/pushes.h"
#include "server/execute/tracking.h"
#include "server/net/network.h"
#include "server/persist/commit.h"

#define FIXED_ALLOWANCE (1 * MIB)
#define LEAST_SLACK (4 * MIB)
#define EXCESS_PER_WRITE (4 * KIB) /* what each write evicts of a tolerated excess, beyond its own size */
#define MOST_PREPAID (64 * KIB)    /* a larger request may only replace a value, or store nothing */
#define NESTED_SPARE (64 * KIB)    /* so that not every write of a long script has to ask */

static size_t buffer_bytes(const struct memory *memory) {
    return network_memory(memory->network) + commit_segment(memory->commit)->pending.capacity +
           keyspace_scratch_bytes(memory->keys) + memory->gate->known_bytes + memory->standing->buffer_bytes +
           tracking_memory(memory->tracking) + memory->pushes->unsettled_bytes;
}

size_t memory_used(const struct memory *memory) {
    return FIXED_ALLOWANCE + keyspace_memory_reserved(memory->keys) + keyspace_copy_bytes(memory->keys) +
           buffer_bytes(memory) + memory->interpreter_bytes;
}

static size_t difference(size_t larger, size_t smaller) {
    return larger > smaller ? larger - smaller : 0;
}

/* What the limit leaves for the keyspace. Keys make way for buffers only so far, or one large request in
 * transit could empty a cache. */
static size_t budget_for_keys(const struct memory *memory) {
    size_t limit = (size_t)memory->settings->maxmemory;
    return difference(limit,
                      FIXED_ALLOWANCE + MIN(buffer_bytes(memory), limit / 16) + memory->interpreter_bytes);
}

/* How far one request may go past the limit. */
static size_t slack(const struct memory *memory) {
    return MAX((size_t)memory->settings->maxmemory / 8, LEAST_SLACK);
}

struct memory memory_start(const struct settings *settings, struct commit *commit,
                           const struct network *network, const struct gate *gate,
                           const struct standing *standing, const struct tracking *tracking,
                           const struct pushes *pushes) {
    return (struct memory){.settings = settings,
                           .commit = commit,
                           .network = network,
                           .gate = gate,
                           .standing = standing,
                           .tracking = tracking,
                           .pushes = pushes,
                           .tolerated = SIZE_MAX,
                           .unit = UNLIMITED_ROOM};
}

void memory_use_keys(struct memory *memory, struct keyspace *keys) {
    memory->keys = keys;
}

void memory_follow_settings(struct memory *memory) {
    const struct settings *settings = memory->settings;
    keyspace_set_eviction(memory->keys,
                          (struct eviction_settings){(enum eviction_policy)settings->maxmemory_policy,
                                                     (unsigned)settings->maxmemory_samples,
                                                     (unsigned)settings->lfu_log_factor,
                                                     (unsigned)settings->lfu_decay_time});
    keyspace_set_thaws_on_read(memory->keys, settings->thaw);
    keyspace_set_limit(memory->keys, (size_t)settings->maxmemory);
    if (settings->maxmemory > 0) return;
    memory->tolerated = SIZE_MAX;
    memory->unit = UNLIMITED_ROOM;
    memory->is_full = false;
    keyspace_set_allowance(memory->keys, SIZE_MAX);
}

void memory_withdraw_allowance(struct memory *memory) {
    if (memory->settings->maxmemory > 0) keyspace_set_allowance(memory->keys, 0);
}

void memory_count_interpreter(struct memory *memory, size_t bytes) {
    memory->interpreter_bytes = bytes;
}

/* A record's block, with its share of the holes, is up to a tenth larger than its key and value. Where
 * eviction would take it again at once, after all the other keys, it does not fit. */
static size_t largest_entry(const struct memory *memory, size_t budget) {
    return memory->keys->eviction.policy == EVICT_NOTHING ? budget : budget - budget / 11;
}

/* Whether `added` bytes would fit under `ceiling` if all that can be evicted were. */
static bool could_fit(struct keyspace *keys, size_t added, size_t ceiling) {
    return difference(keyspace_memory_reserved(keys), keyspace_memory_evictable(keys)) + added <= ceiling;
}

/* Resident memory follows the figure only if holes are closed as fast as evictions make them. A large
 * collection has made none yet: it is freed in steps. */
static bool evict_to(struct keyspace *keys, size_t target, const struct claim *claim) {
    size_t before = keyspace_memory(keys), in_use = keyspace_memory_reserved(keys);
    while (in_use > target && keyspace_evict(keys, claim)) in_use = keyspace_memory_reserved(keys);
    keyspace_reclaim_for(keys, difference(before, keyspace_memory(keys)));
    return in_use <= target;
}

/* Evicts for the claim, and for all that earlier writes have added past the limit, but for only a little of a
 * tolerated excess. False if that is not enough, and then it evicts nothing unless it seemed to be. */
static bool evict_for(struct memory *memory, const struct claim *claim, size_t budget) {
    struct keyspace *keys = memory->keys;
    memory->tolerated = MIN(memory->tolerated, keyspace_memory_reserved(keys));
    if (!could_fit(keys, claim->added, budget)) return false;
    size_t target = MAX(budget, difference(memory->tolerated, claim->added + EXCESS_PER_WRITE));
    if (!evict_to(keys, target - claim->added, claim)) return false;
    memory->tolerated = target;
    return true;
}

/* As in Redis, the write that crosses the limit is still taken; but not if it would go far past. A full
 * server must be able to read and drain the collections that it has, so those may thaw even once it is
 * crossed. */
static bool may_cross_limit(struct memory *memory, const struct claim *claim, size_t budget) {
    struct keyspace *keys = memory->keys;
    while (keyspace_memory_reserved(keys) > budget && keyspace_reclaim_expired(keys)) {
    }
    size_t in_use = keyspace_memory_reserved(keys);
    return (in_use <= budget || claim->kind == CLAIM_FOR_THAW) &&
           in_use + claim->added <= budget + slack(memory);
}

/* If a collection turns out larger than it claimed, eviction would take it and all else. Without eviction it
 * does no such harm, and so gets the benefit of the doubt. */
static size_t whole_size(const struct memory *memory, const struct claim *claim) {
    bool is_doubtful = claim->kind == CLAIM_FOR_THAW && memory->keys->eviction.policy == EVICT_NOTHING;
    return is_doubtful ? claim->added : claim->whole;
}

/* Copies have what the keys leave of the limit and the slack, once those have `added` more. */
static size_t room_for_copies(const struct memory *memory, size_t added) {
    return difference(budget_for_keys(memory) + slack(memory),
                      keyspace_memory_reserved(memory->keys) + added);
}

/* Sets the keyspace's allowance, which covers the claim exactly when this is true. */
static bool make_room(struct memory *memory, struct claim claim) {
    struct keyspace *keys = memory->keys;
    size_t budget = budget_for_keys(memory), largest = largest_entry(memory, budget);
    bool has_room = false;
    if (budget > 0 && whole_size(memory, &claim) <= largest)
        has_room = evict_for(memory, &claim, budget) || may_cross_limit(memory, &claim, budget);
    if (has_room && keyspace_copy_bytes(keys) > 0)
        keyspace_drop_copies(keys, room_for_copies(memory, claim.added));
    commit_end_unit(memory->commit);

    size_t in_use = keyspace_memory_reserved(keys);
    if (in_use > budget) keyspace_request_upkeep(keys);
    in_use += keyspace_copy_bytes(keys); /* so that a further copy has to ask */
    keyspace_set_allowance(keys, has_room ? MAX(claim.added, difference(largest, in_use)) : 0);
    return has_room;
}

/* What is made room for before a request runs. */
static size_t prepaid_bytes(size_t request_bytes, enum growth growth) {
    switch (growth) {
    case GROWTH_LIKELY: return MIN(request_bytes, MOST_PREPAID);
    case GROWTH_AT_ONCE: return request_bytes;
    default: return 0;
    }
}

bool memory_make_room(struct memory *memory, size_t request_bytes, enum growth growth) {
    size_t prepaid = prepaid_bytes(request_bytes, growth);
    memory->is_full = !make_room(memory, (struct claim){prepaid, prepaid});

    /* A transaction that only stores what it has prepaid must never be stopped halfway. The present size
     * counts only if there was room, or each unit on a full server would raise the ceiling for the next. */
    size_t budget = budget_for_keys(memory), in_use = keyspace_memory_reserved(memory->keys);
    size_t start = memory->is_full ? MIN(memory->tolerated, in_use) : in_use + prepaid + prepaid / 8;
    memory->unit.ceiling = MAX(budget, start) + slack(memory);
    memory->unit.largest = MAX(largest_entry(memory, budget), MOST_PREPAID);
    return !memory->is_full;
}

void memory_set_unit_room(struct memory *memory, struct unit_room room) {
    memory->unit = room;
}

void memory_allow_nested(struct memory *memory) {
    size_t room = difference(memory->unit.ceiling, keyspace_memory_reserved(memory->keys));
    keyspace_set_allowance(memory->keys, MIN(room, memory->unit.largest));
}

/* A transaction or script expects its keys to stay, so nothing is evicted until it reaches its ceiling. */
static bool make_room_nested(struct memory *memory, struct claim claim) {
    struct keyspace *keys = memory->keys;
    size_t ceiling = memory->unit.ceiling;
    if (whole_size(memory, &claim) > memory->unit.largest || !could_fit(keys, claim.added, ceiling))
        return false;
    evict_to(keys, difference(ceiling, claim.added + NESTED_SPARE), &claim);
    memory_allow_nested(memory);
    return keys->allowance >= claim.added;
}

static bool make_room_for_copy(struct memory *memory, size_t bytes) {
    size_t room = room_for_copies(memory, 0);
    if (bytes > room) return false;
    keyspace_drop_copies(memory->keys, room - bytes);
    if (keyspace_copy_bytes(memory->keys) > room - bytes) return false;
    keyspace_set_allowance(memory->keys, bytes);
    return true;
}

/* For a read, whose unit may have been given no room of its own. */
static bool make_room_for_nested_thaw(struct memory *memory, struct claim claim) {
    size_t budget = budget_for_keys(memory);
    if (whole_size(memory, &claim) > largest_entry(memory, budget) ||
        !may_cross_limit(memory, &claim, budget))
        return false;
    keyspace_set_allowance(memory->keys, claim.added);
    return true;
}

bool memory_grant_claim(struct memory *memory, bool is_nested, bool writes) {
    struct claim claim = memory->keys->refused;
    if (claim.kind == CLAIM_FOR_COPY) return make_room_for_copy(memory, claim.added);
    if (memory->keys->is_passive) { /* it can evict nothing, and must still be able to read what it has */
        keyspace_set_allowance(memory->keys, claim.added);
        return true;
    }
    if (!is_nested) return make_room(memory, claim);
    if (claim.kind == CLAIM_FOR_THAW && !writes) return make_room_for_nested_thaw(memory, claim);
    return make_room_nested(memory, claim);
}

bool memory_evict_step(struct memory *memory) {
    if (memory->settings->maxmemory == 0) return false;
    if (keyspace_drop_copies(memory->keys, room_for_copies(memory, 0))) return true;
    size_t in_use = keyspace_memory_reserved(memory->keys);
    return in_use > budget_for_keys(memory) && evict_to(memory->keys, in_use - 1, NULL);
}

struct thaw_room memory_thaw_room(const struct memory *memory) {
    struct keyspace *keys = memory->keys;
    size_t limit = (size_t)memory->settings->maxmemory;
    if (!memory->settings->thaw) return THAW_NOTHING;
    if (limit == 0) return THAW_ALL;
    size_t budget = budget_for_keys(memory), in_use = keyspace_memory_reserved(keys);

    /* Near the limit this drops straight to nothing. If it shrank by degrees, the thaw would go through the
     * whole file in search of ever smaller keys. */
    size_t free_room = in_use + limit / 16 < budget ? budget - in_use : 0;
    if (keys->eviction.policy == EVICT_NOTHING || keys->is_passive)
        return (struct thaw_room){free_room, free_room};

    size_t unevictable = difference(in_use, keyspace_memory_evictable(keys));
    size_t room_by_evicting = in_use <= budget ? largest_entry(memory, budget - unevictable) : 0;
    return (struct thaw_room){eviction_takes_any_key(&keys->eviction) ? room_by_evicting : free_room,
                              room_by_evicting};
}
