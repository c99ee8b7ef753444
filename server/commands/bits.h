/* Bytes as a row of bits, numbered from the top bit of the first byte. Nothing here knows of keys. */
#pragma once

#include <stdint.h>

#include "common/slice.h"

/* From `first` up to, but not including, `end`. */
struct bit_span {
    uint64_t first, end;
};

static inline size_t bytes_for_bits(uint64_t bits) {
    return (bits + 7) / 8;
}

static inline bool bits_get(const char *bytes, uint64_t at) {
    return (uint8_t)bytes[at / 8] >> (7 - at % 8) & 1;
}

static inline void bits_set(char *bytes, uint64_t at, bool bit) {
    unsigned mask = 0x80U >> at % 8, byte = (uint8_t)bytes[at / 8];
    bytes[at / 8] = (char)(bit ? byte | mask : byte & ~mask);
}

/* Up to 64 bits as a number, the most significant first. A store drops the bits that do not fit. */
uint64_t bits_load(const char *bytes, struct bit_span span);
void bits_store(char *bytes, struct bit_span span, uint64_t number);

uint64_t bits_count_ones(const char *bytes, struct bit_span span);

/* Where `bit` first is, or else the span's end. */
uint64_t bits_find(const char *bytes, struct bit_span span, bool bit);

enum bit_operator { BITS_AND, BITS_OR, BITS_XOR };

/* Changes as many bytes of `result` as `operand` has. The two do not overlap. */
void bits_combine(char *result, struct slice operand, enum bit_operator how);
