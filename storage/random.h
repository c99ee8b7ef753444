/* Randomness of two grades. A source belongs to one thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/macros.h"

struct random {
    uint64_t state;
    bool repeatable; /* secrets come from `state` too: for tests and benchmarks only */
};

struct random random_from_system(void);
struct random random_from_seed(uint64_t seed);

/* Unpredictable words from the operating system, for hash functions and file identities. */
void random_secrets(struct random *random, uint64_t *words, size_t count);

/* A secret that is never zero. */
uint64_t random_identity(struct random *random);

/* Quick and predictable (SplitMix64), for sampling. */
static inline uint64_t random_next(struct random *random) {
    uint64_t x = random->state += 0x9e3779b97f4a7c15;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

static inline uint64_t random_below(struct random *random, uint64_t bound) {
    return (uint64_t)((uint128)random_next(random) * bound >> 64);
}
