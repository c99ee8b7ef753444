/* Eviction policies, and the 16 bits of history that each key has for them.
 *
 * Under an LFU policy the bits are a logarithmic count of uses and the minute at which it was last decayed.
 * Under any other they are the time of the last use: in eighths of a second while it is recent, and in
 * steps of four minutes once ageing has found it old. After a change from one kind of policy to the other
 * they mean little until the key is next used, as in Redis. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum eviction_policy {
    EVICT_VOLATILE_LRU,
    EVICT_VOLATILE_LFU,
    EVICT_VOLATILE_RANDOM,
    EVICT_VOLATILE_TTL,
    EVICT_ALLKEYS_LRU,
    EVICT_ALLKEYS_LFU,
    EVICT_ALLKEYS_RANDOM,
    EVICT_NOTHING,
};

struct eviction_settings {
    enum eviction_policy policy;
    unsigned samples;
    unsigned lfu_log_factor, lfu_decay_minutes;
};

#define EVICTION_DEFAULTS ((struct eviction_settings){EVICT_NOTHING, 5, 10, 1})

static inline bool eviction_counts_uses(const struct eviction_settings *settings) {
    return settings->policy == EVICT_VOLATILE_LFU || settings->policy == EVICT_ALLKEYS_LFU;
}

static inline bool eviction_weighs_use(const struct eviction_settings *settings) {
    return eviction_counts_uses(settings) || settings->policy == EVICT_VOLATILE_LRU ||
           settings->policy == EVICT_ALLKEYS_LRU;
}

static inline bool eviction_takes_any_key(const struct eviction_settings *settings) {
    return settings->policy >= EVICT_ALLKEYS_LRU && settings->policy <= EVICT_ALLKEYS_RANDOM;
}

/* `now_ms` is the keyspace's steady clock. */
uint16_t access_for_idle_time(int64_t now_ms, int64_t idle_ms);
int64_t access_idle_ms(uint16_t access, int64_t now_ms);

uint16_t access_for_frequency(int64_t now_ms, unsigned frequency);
unsigned access_frequency(uint16_t access, int64_t now_ms, const struct eviction_settings *settings);
