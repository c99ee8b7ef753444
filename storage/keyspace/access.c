/* Keeping each key's history of use. eviction.h describes the encoding. */
#include "storage/keyspace/internal.h"
#include "storage/use.h"

enum {
    MINUTE_MS = 60 * 1000,
    COARSE = 0x8000,
    STAMP_MASK = 0x7fff,
    FINE_GRAIN_MS = 125,             /* wraps after 68 minutes */
    COARSE_GRAIN_MS = 4 * MINUTE_MS, /* after 91 days */
    OLD_AFTER_MS = 30 * MINUTE_MS,
    AGEING_INTERVAL_MS = 15 * MINUTE_MS,
    AGED_PER_STEP = 2048,
    NEW_KEY_FREQUENCY = 5, /* so that a new key has time to prove itself */
    MAX_FREQUENCY = 255,
};

#define LONGEST_IDLE_MS ((int64_t)COARSE_GRAIN_MS * (STAMP_MASK - 1000))

uint16_t access_for_idle_time(int64_t now_ms, int64_t idle_ms) {
    if (idle_ms < OLD_AFTER_MS) return (uint16_t)((now_ms - idle_ms) / FINE_GRAIN_MS & STAMP_MASK);
    return (uint16_t)(COARSE | ((now_ms - MIN(idle_ms, LONGEST_IDLE_MS)) / COARSE_GRAIN_MS & STAMP_MASK));
}

int64_t access_idle_ms(uint16_t access, int64_t now_ms) {
    if (access & COARSE) return ((now_ms / COARSE_GRAIN_MS - access) & STAMP_MASK) * COARSE_GRAIN_MS;
    return ((now_ms / FINE_GRAIN_MS - access) & STAMP_MASK) * FINE_GRAIN_MS;
}

uint16_t access_for_frequency(int64_t now_ms, unsigned frequency) {
    return (uint16_t)((now_ms / MINUTE_MS & 0xff) << 8 | frequency);
}

static unsigned decay_periods(uint16_t access, int64_t now_ms, const struct eviction_settings *settings) {
    unsigned minutes = (now_ms / MINUTE_MS - (access >> 8)) & 0xff;
    return settings->lfu_decay_minutes ? minutes / settings->lfu_decay_minutes : 0;
}

unsigned access_frequency(uint16_t access, int64_t now_ms, const struct eviction_settings *settings) {
    unsigned frequency = access & 0xff, decay = decay_periods(access, now_ms, settings);
    return frequency > decay ? frequency - decay : 0;
}

uint16_t access_when_new(const struct keyspace *keys) {
    return eviction_counts_uses(&keys->eviction) ? access_for_frequency(keys->steady_ms, NEW_KEY_FREQUENCY)
                                                 : keys->access_stamp;
}

uint16_t access_when_counted(struct keyspace *keys, uint16_t access) {
    unsigned frequency = access_frequency(access, keys->steady_ms, &keys->eviction);
    uint64_t earned = frequency > NEW_KEY_FREQUENCY ? frequency - NEW_KEY_FREQUENCY : 0;
    if (frequency < MAX_FREQUENCY &&
        random_below(&keys->random, earned * keys->eviction.lfu_log_factor + 1) == 0)
        frequency++;
    return access_for_frequency(keys->steady_ms, frequency);
}

/* The time since the snapshot counts as idle, so keys that clients have written since then outlast these. */
uint16_t access_when_thawed(const struct keyspace *keys, uint16_t use) {
    if (!eviction_counts_uses(&keys->eviction)) {
        int64_t since_ms =
            MIN(MAX(keys->clock_ms - keys->backing->file->header.instant_ms, 0), LONGEST_IDLE_MS);
        return access_for_idle_time(keys->steady_ms, use_idle_ms(use) + since_ms);
    }
    if (use_kind_of(use) != USE_FREQUENCY) return access_when_new(keys);
    return access_for_frequency(keys->steady_ms, use & MAX_FREQUENCY);
}

uint16_t access_as_use(const struct keyspace *keys, uint16_t access, int64_t age_ms) {
    if (eviction_counts_uses(&keys->eviction))
        return use_for_frequency((uint8_t)access_frequency(access, keys->steady_ms, &keys->eviction));
    return use_for_idle_time(MAX(access_idle_ms(access, keys->steady_ms) - age_ms, 0));
}

static uint16_t aged(const struct keyspace *keys, uint16_t access) {
    if (eviction_counts_uses(&keys->eviction)) {
        if (decay_periods(access, keys->steady_ms, &keys->eviction) == 0) return access;
        return access_for_frequency(keys->steady_ms,
                                    access_frequency(access, keys->steady_ms, &keys->eviction));
    }
    return access_for_idle_time(keys->steady_ms, access_idle_ms(access, keys->steady_ms));
}

/* Restates every key's history often enough that none of its clocks can wrap. */
bool ageing_step(struct keyspace *keys) {
    struct upkeep_position *at = &keys->upkeep;
    if (keys->steady_ms < at->next_ageing_ms) return false;
    if (at->next_ageing_ms == 0 || at->ageing_db >= keys->used_databases) {
        at->next_ageing_ms = keys->steady_ms + AGEING_INTERVAL_MS;
        at->ageing_db = 0;
        return false;
    }
    const struct table *live = keys->databases[at->ageing_db].live;
    uint32_t node = !live ? 0 : at->ageing_node ? MIN(at->ageing_node, live->count) : live->count;
    for (size_t done = 0; node > 0 && done < AGED_PER_STEP; done++, node--)
        table_node(live, node)->access = aged(keys, table_node(live, node)->access);
    at->ageing_node = node;
    at->ageing_db += node == 0;
    return true;
}
