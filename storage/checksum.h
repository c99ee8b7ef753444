/* The checksum of both file formats: XXH3, 64 bits, seeded. */
#pragma once

#define XXH_INLINE_ALL
#include <xxhash.h>

static inline uint64_t checksum(const void *bytes, size_t length, uint64_t seed) {
    return XXH3_64bits_withSeed(bytes, length, seed);
}

/* Tied to a place in one file, so that bytes which are sound elsewhere do not pass here. */
static inline uint32_t checksum_at(const void *bytes, size_t length, uint64_t salt, uint64_t offset) {
    return (uint32_t)checksum(bytes, length, salt + offset);
}
