/* Little-endian integers, varints and bit sets, at any alignment. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/macros.h"

enum { VARINT_MAX_BYTES = 10 };

/* `width` is at most 8. A constant width compiles to plain loads and stores. */
static inline uint64_t load_le(const void *from, size_t width) {
    if (width == 6) { /* in registers: a wide load of two narrow stores would stall */
        uint32_t low;
        uint16_t high;
        memcpy(&low, from, 4);
        memcpy(&high, (const char *)from + 4, 2);
        return le32toh(low) | (uint64_t)le16toh(high) << 32;
    }
    uint64_t value = 0;
    memcpy(&value, from, width);
    return le64toh(value);
}

static inline char *store_le(char *to, uint64_t value, size_t width) {
    value = htole64(value);
    memcpy(to, &value, width);
    return to + width;
}

/* Loads an integer and steps over it. */
static inline uint64_t take_le(const char **from, size_t width) {
    *from += width;
    return load_le(*from - width, width);
}

/* Like mempcpy, but `from` may be NULL when there is nothing to copy. */
static inline char *store_bytes(char *to, const void *from, size_t length) {
    if (length > 0) memcpy(to, from, length);
    return to + length;
}

static inline size_t varint_size(uint64_t value) {
    size_t size = 1;
    for (; value >= 0x80; value >>= 7) size++;
    return size;
}

static inline char *store_varint(char *to, uint64_t value) {
    for (; value >= 0x80; value >>= 7) *to++ = (char)(value | 0x80);
    *to++ = (char)value;
    return to;
}

/* For bytes that this process wrote. */
static ALWAYS_INLINE uint64_t take_trusted_varint(const char **from) {
    uint64_t value = (uint8_t) * (*from)++;
    if (value < 0x80) return value;
    value &= 0x7f;
    for (unsigned shift = 7;; shift += 7) {
        uint64_t byte = (uint8_t) * (*from)++;
        value |= (byte & 0x7f) << shift;
        if (byte < 0x80) return value;
    }
}

/* False when the varint runs past `end` or never stops. */
static inline bool take_varint(const char **from, const char *end, uint64_t *value) {
    if (*from < end && (uint8_t) * *from < 0x80) {
        *value = take_le(from, 1);
        return true;
    }
    *value = 0;
    for (unsigned shift = 0; shift < 64 && *from < end; shift += 7) {
        uint64_t byte = (uint8_t) * (*from)++;
        *value |= (byte & 0x7f) << shift;
        if (byte < 0x80) return true;
    }
    return false;
}

static inline size_t bitset_bytes(uint64_t bits) {
    return (bits / 64 + 1) * sizeof(uint64_t);
}

static inline bool bit_is_set(const uint64_t *words, uint64_t bit) {
    return words[bit / 64] >> (bit % 64) & 1;
}

static inline void bit_set(uint64_t *words, uint64_t bit) {
    words[bit / 64] |= (uint64_t)1 << (bit % 64);
}

static inline void bit_clear(uint64_t *words, uint64_t bit) {
    words[bit / 64] &= ~((uint64_t)1 << (bit % 64));
}
