/* Choosing a key to evict: the worst of some samples. A key's history is in its node, so a sample takes in
 * a few neighbouring nodes for the price of one cache miss, and no record is read. */
#include "storage/keyspace/internal.h"

enum { NODES_PER_SAMPLE = 5 };

struct victim {
    unsigned db;
    uint32_t node; /* 0 while there is none */
    int64_t score; /* higher goes first */
};

static uint64_t candidates_in(const struct keyspace *keys, unsigned db) {
    const struct table *live = keys->databases[db].live;
    if (!live) return 0;
    return !eviction_takes_any_key(&keys->eviction) ? live->with_deadline : live->count;
}

static int64_t score_of(struct keyspace *keys, const struct table *live, uint32_t node) {
    uint16_t access = table_node(live, node)->access;
    switch (keys->eviction.policy) {
    case EVICT_VOLATILE_LRU:
    case EVICT_ALLKEYS_LRU: return access_idle_ms(access, keys->now_ms);
    case EVICT_VOLATILE_LFU:
    case EVICT_ALLKEYS_LFU: return -(int64_t)access_frequency(access, keys->now_ms, &keys->eviction);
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
        int64_t score = score_of(keys, live, (uint32_t)node);
        if (!victim->node || score > victim->score) *victim = (struct victim){db, (uint32_t)node, score};
        any = true;
    }
    return any;
}

/* The database has a candidate. Where a sample finds no key with a deadline, a cursor strides through the
 * runs that have some: the one nearest the sample would be the same again and again. */
static void sample(struct keyspace *keys, unsigned db, struct victim *victim) {
    struct table *live = keys->databases[db].live;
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

bool keyspace_evict(struct keyspace *keys) {
    enum eviction_policy policy = keys->eviction.policy;
    if (policy == EVICT_NOTHING) return false;
    uint64_t candidates = 0;
    for (unsigned db = 0; db < keys->used_databases; db++) candidates += candidates_in(keys, db);
    if (candidates == 0) return false;

    struct victim victim = {0};
    unsigned samples =
        policy == EVICT_ALLKEYS_RANDOM || policy == EVICT_VOLATILE_RANDOM ? 1 : keys->eviction.samples;
    for (unsigned i = 0; i < samples; i++) {
        unsigned db = 0;
        for (uint64_t pick = random_below(&keys->random, candidates); pick >= candidates_in(keys, db); db++)
            pick -= candidates_in(keys, db);
        sample(keys, db, &victim);
    }
    keyspace_remove_node(keys, victim.db, victim.node, EFFECT_DELETE);
    keys->evicted_keys++;
    return true;
}
