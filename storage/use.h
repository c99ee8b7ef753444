/* What eviction knows of a key, in 16 bits that mean the same to any server at any time: a kind in the top
 * two, and an amount. Snapshots hold these, so the numbers are part of their format. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/macros.h"

enum use_kind {
    USE_UNKNOWN = 0,
    USE_FREQUENCY = 1,  /* the logarithmic count of an LFU policy */
    USE_IDLE_SHORT = 2, /* the time since the last use, in eighths of a second */
    USE_IDLE_LONG = 3,  /* the same in steps of eight minutes, which reach 91 days */
};

enum {
    USE_AMOUNT_BITS = 14,
    USE_MOST = (1 << USE_AMOUNT_BITS) - 1,
    USE_SHORT_STEP_MS = 125,
    USE_LONG_STEP_MS = 8 * 60 * 1000,
};

static inline enum use_kind use_kind_of(uint16_t use) {
    return (enum use_kind)(use >> USE_AMOUNT_BITS);
}

static inline uint16_t use_for_frequency(uint8_t frequency) {
    return (uint16_t)(USE_FREQUENCY << USE_AMOUNT_BITS | frequency);
}

/* `idle_ms` is not negative. */
static inline uint16_t use_for_idle_time(int64_t idle_ms) {
    if (idle_ms / USE_SHORT_STEP_MS <= USE_MOST)
        return (uint16_t)(USE_IDLE_SHORT << USE_AMOUNT_BITS | idle_ms / USE_SHORT_STEP_MS);
    return (uint16_t)(USE_IDLE_LONG << USE_AMOUNT_BITS | MIN(idle_ms / USE_LONG_STEP_MS + 1, USE_MOST));
}

/* Zero for a use that holds no idle time. */
static inline int64_t use_idle_ms(uint16_t use) {
    int64_t amount = use & USE_MOST;
    switch (use_kind_of(use)) {
    case USE_IDLE_SHORT: return amount * USE_SHORT_STEP_MS;
    case USE_IDLE_LONG: return MAX(amount * USE_LONG_STEP_MS - USE_LONG_STEP_MS / 2, 0);
    default: return 0;
    }
}

/* The same history, once `elapsed_ms` have passed with no use. A count does not decay in a file. */
static inline uint16_t use_after(uint16_t use, int64_t elapsed_ms) {
    if (use_kind_of(use) == USE_FREQUENCY) return use;
    int64_t longest_ms = (int64_t)USE_MOST * USE_LONG_STEP_MS;
    return use_for_idle_time(use_idle_ms(use) + MIN(MAX(elapsed_ms, 0), longest_ms));
}
