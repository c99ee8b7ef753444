/* A universal family of hash functions over byte strings of any length. docs/hashing.md has the proof.
 *
 * All arithmetic is modulo the prime p = 2^61 - 1. A key is cut into 7-byte digits, and those into blocks.
 * Each block is reduced to its inner product with a random vector, the blocks are chained as a polynomial
 * at a random point, and a random multiple of the length is added. A random cubic then makes the values of
 * any four keys independent, which keeps chains even on keys as regular as counters. */
#pragma once

#include "common/bytes.h"
#include "common/slice.h"
#include "storage/random.h"

#define HASH_PRIME (((uint64_t)1 << HASH_BITS) - 1)

enum {
    HASH_BITS = 61,
    HASH_DIGIT_BYTES = 7,
    HASH_BLOCK_DIGITS = 32,
    HASH_BLOCK_BYTES = HASH_DIGIT_BYTES * HASH_BLOCK_DIGITS,
    HASH_WORDS = 6 + HASH_BLOCK_DIGITS,
};

/* Every word is below p. Snapshots store them in this order. */
struct hash_function {
    union {
        struct {
            uint64_t cubic[4]; /* highest power first */
            uint64_t length_weight, block_point;
            uint64_t digit_weights[HASH_BLOCK_DIGITS];
        };
        uint64_t words[HASH_WORDS];
    };
};

/* Fills `words` with independent uniform values below p. */
void hash_draw_words(struct random *random, uint64_t *words, size_t count);

static inline void hash_draw(struct hash_function *function, struct random *random) {
    hash_draw_words(random, function->words, HASH_WORDS);
}

/* A value congruent to x, and at most 2^61 + x / 2^61, which must fit in 64 bits. */
static inline uint64_t hash_half_fold(uint128 x) {
    return ((uint64_t)x & HASH_PRIME) + (uint64_t)(x >> HASH_BITS);
}

/* A value congruent to x and below 2^61 + 8, for x below 2^124. */
static inline uint64_t hash_fold(uint128 x) {
    return hash_half_fold(hash_half_fold(x));
}

static inline uint64_t hash_residue(uint64_t x) {
    x = hash_half_fold(x);
    return x >= HASH_PRIME ? x - HASH_PRIME : x;
}

/* (a * x + b) mod p, for operands below p. */
static inline uint64_t hash_affine(uint64_t a, uint64_t x, uint64_t b) {
    return hash_residue(hash_half_fold((uint128)a * x) + b);
}

/* Maps a hash onto [0, range), as evenly as possible and keeping order. */
static inline uint64_t hash_scale(uint64_t hash, uint64_t range) {
    return (uint64_t)((uint128)hash * range >> HASH_BITS);
}

/* The inner product of a block of 1 to HASH_BLOCK_BYTES bytes. The eight bytes before `end` must be
 * readable, which lets every digit be a single load. */
static inline uint128 hash_block(const uint64_t *weights, const char *at, const char *end) {
    const uint64_t digit_mask = ((uint64_t)1 << 8 * HASH_DIGIT_BYTES) - 1;
    uint128 sum = 0;
    for (; end - at > HASH_DIGIT_BYTES; at += HASH_DIGIT_BYTES)
        sum += (uint128)*weights++ * (load_le(at, 8) & digit_mask);
    return sum + (uint128)*weights * (load_le(end - 8, 8) >> 8 * (8 - (end - at)));
}

/* The chained blocks of a key that is shorter than a word or longer than a block. */
uint128 hash_unusual_key(const struct hash_function *function, struct slice key);

/* A value below p. */
static ALWAYS_INLINE uint64_t hash_key(const struct hash_function *function, struct slice key) {
    uint128 blocks = key.length >= 8 && key.length <= HASH_BLOCK_BYTES
                         ? hash_block(function->digit_weights, key.data, key.data + key.length)
                         : hash_unusual_key(function, key);
    uint64_t x = hash_fold(blocks + (uint128)function->length_weight * key.length);
    /* Each step adds less than 2^62 to the bound on y, so three stay within 64 bits. */
    uint64_t y = function->cubic[0];
    y = hash_half_fold((uint128)y * x) + function->cubic[1];
    y = hash_half_fold((uint128)y * x) + function->cubic[2];
    y = hash_half_fold((uint128)y * x) + function->cubic[3];
    return hash_residue(y);
}
