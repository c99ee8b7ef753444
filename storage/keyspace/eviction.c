/* Choosing a key to evict: the worst of some samples. A key's history is in its node, so a sample takes in
 * a few neighbouring nodes for the price of one cache miss, and no record is read. */
#include <assert.h>

#include "storage/keyspace/internal.h"

enum { NODES_PER_SAMPLE = 5, SWEEPS_BEFORE_EVICTING = 8 };

struct victim {
    unsigned db;
    uint32_t node;             /* 0 while there is none */
    int64_t score;             /* higher goes first */
    const struct node *spared; /* may be NULL */
};

static size_t candidates_in(const struct keyspace *keys, const struct tally *tally) {
    return eviction_takes_any_key(&keys->eviction) ? tally->keys : tally->with_deadline;
}

/* The database that has the candidate with this number, counting through them all in order. */
static unsigned database_with(const struct keyspace *keys, size_t candidate) {
    unsigned db = 0;
    for (const struct tally *group = keys->census.groups; candidate >= candidates_in(keys, group); group++) {
        candidate -= candidates_in(keys, group);
        db += DATABASES_PER_GROUP;
    }
    for (; candidate >= candidates_in(keys, &keys->databases[db].counted); db++)
        candidate -= candidates_in(keys, &keys->databases[db].counted);
    return db;
}

static int64_t score_of(struct keyspace *keys, const struct table *live, uint32_t node) {
    uint16_t access = table_node(live, node)->access;
    switch (keys->eviction.policy) {
    case EVICT_VOLATILE_LRU:
    case EVICT_ALLKEYS_LRU: return access_idle_ms(access, keys->steady_ms);
    case EVICT_VOLATILE_LFU:
    case EVICT_ALLKEYS_LFU: return -(int64_t)access_frequency(access, keys->steady_ms, &keys->eviction);
    case EVICT_VOLATILE_TTL: return -table_entry(live, node).deadline;
    default: return (int64_t)(random_next(&keys->random) >> 1);
    }
}

/* Considers the candidates among `count` nodes from `first`. False if there were none. */
static bool consider(struct keyspace *keys, unsigned db, size_t first, size_t count, struct victim *victim) {
    const struct table *live = keys->databases[db].live;
    bool any = false;
    for (size_t node = MAX(first, 1); node < first + count && node <= live->count; node++) {
        if (!eviction_takes_any_key(&keys->eviction) && !table_node(live, (uint32_t)node)->has_deadline)
            continue;
        any = true;
        if (table_node(live, (uint32_t)node) == victim->spared) continue;
        int64_t score = score_of(keys, live, (uint32_t)node);
        if (!victim->node || score > victim->score)
            *victim = (struct victim){db, (uint32_t)node, score, victim->spared};
    }
    return any;
}

/* The database has a candidate. Where a sample finds no key with a deadline, a cursor strides through the
 * runs that have some: the one nearest the sample would be the same again and again. */
static void sample(struct keyspace *keys, unsigned db, struct victim *victim) {
    struct table *live = keys->databases[db].live;
    assert(live && live->count > 0); /* or the census is wrong */
    if (consider(keys, db, 1 + random_below(&keys->random, live->count), NODES_PER_SAMPLE, victim)) return;
    for (bool found = false; !found;) {
        size_t run = deadlines_next_run(&live->deadlines, keys->upkeep.eviction_run, INT64_MAX);
        uint64_t stride = 1 + random_below(&keys->random, live->with_deadline / NODES_PER_RUN / 3);
        keys->upkeep.eviction_run = run == NO_RUN ? stride - 1 : run + stride;
        if (run == NO_RUN) continue;
        found = consider(keys, db, run * NODES_PER_RUN, NODES_PER_RUN, victim);
        if (!found) deadlines_correct(&live->deadlines, run, NO_DEADLINE);
    }
}

bool keyspace_reclaim_expired(struct keyspace *keys) {
    uint64_t before = keys->expired_keys;
    for (size_t sweeps = 0; sweeps < SWEEPS_BEFORE_EVICTING && keys->expired_keys == before; sweeps++)
        if (!expiry_step(keys)) break;
    return keys->expired_keys > before;
}

/* The node of the claim's key, if the policy could take that. */
static const struct node *candidate_of(const struct keyspace *keys, const struct claim *claim) {
    const struct table *live = claim && claim->key.data ? keys->databases[claim->db].live : NULL;
    uint32_t number = live ? table_find(live, claim->key).node : 0;
    if (!number) return NULL;
    const struct node *node = table_node(live, number);
    return node->has_deadline || eviction_takes_any_key(&keys->eviction) ? node : NULL;
}

bool keyspace_evict(struct keyspace *keys, const struct claim *claim) {
    if (keys->is_passive) return false;
    if (keyspace_reclaim_expired(keys)) return true;
    enum eviction_policy policy = keys->eviction.policy;
    size_t candidates = candidates_in(keys, census_update(keys));
    struct victim victim = {.spared = candidate_of(keys, claim)};
    if (policy == EVICT_NOTHING || candidates <= (victim.spared ? 1 : 0)) return false;

    unsigned samples =
        policy == EVICT_ALLKEYS_RANDOM || policy == EVICT_VOLATILE_RANDOM ? 1 : keys->eviction.samples;
    for (unsigned i = 0; i < samples || !victim.node; i++)
        sample(keys, database_with(keys, random_below(&keys->random, candidates)), &victim);
    return keyspace_drop_node(keys, victim.db, victim.node, EFFECT_DELETE);
}
