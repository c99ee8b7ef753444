#include "server/commands/bits.h"

#include "common/bytes.h"

/* The loops over a block have a fixed length, so that compilers vectorize them. */
enum { WORD_BYTES = 8, WORD_BITS = 64, BLOCK_BYTES = 128, BLOCK_BITS = 8 * BLOCK_BYTES };

uint64_t bits_load(const char *bytes, struct bit_span span) {
    uint64_t number = 0;
    for (uint64_t at = span.first; at < span.end; at++) number = number << 1 | bits_get(bytes, at);
    return number;
}

void bits_store(char *bytes, struct bit_span span, uint64_t number) {
    for (uint64_t at = span.end; at > span.first; at--, number >>= 1) bits_set(bytes, at - 1, number & 1);
}

/* Counting. The build does not assume an instruction for it, so neighbouring counts are added in parallel. */

static ALWAYS_INLINE uint64_t ones_in_each_byte(uint64_t word) {
    uint64_t in_pairs = word - (word >> 1 & 0x5555555555555555);
    uint64_t in_fours = (in_pairs & 0x3333333333333333) + (in_pairs >> 2 & 0x3333333333333333);
    return (in_fours + (in_fours >> 4)) & 0x0f0f0f0f0f0f0f0f;
}

static uint64_t sum_of_bytes(uint64_t word) {
    uint64_t in_pairs = (word & 0x00ff00ff00ff00ff) + (word >> 8 & 0x00ff00ff00ff00ff);
    return in_pairs * 0x0001000100010001 >> 48;
}

static uint64_t ones_in_word(uint64_t word) {
    return sum_of_bytes(ones_in_each_byte(word));
}

static uint64_t ones_in_block(const char *block) {
    _Static_assert(BLOCK_BYTES / WORD_BYTES * 8 <= UINT8_MAX, "each sum must stay within its byte");
    uint64_t sums = 0;
    for (size_t at = 0; at < BLOCK_BYTES; at += WORD_BYTES)
        sums += ones_in_each_byte(load_le(block + at, WORD_BYTES));
    return sum_of_bytes(sums);
}

uint64_t bits_count_ones(const char *bytes, struct bit_span span) {
    uint64_t ones = 0, at = span.first;
    for (; at < span.end && at % 8 != 0; at++) ones += bits_get(bytes, at);
    for (; span.end - at >= BLOCK_BITS; at += BLOCK_BITS) ones += ones_in_block(bytes + at / 8);
    for (; span.end - at >= WORD_BITS; at += WORD_BITS)
        ones += ones_in_word(load_le(bytes + at / 8, WORD_BYTES));
    return ones + ones_in_word(bits_load(bytes, (struct bit_span){at, span.end}));
}

uint64_t bits_find(const char *bytes, struct bit_span span, bool bit) {
    uint64_t word_without_it = bit ? 0 : UINT64_MAX, at = span.first;
    for (; at < span.end && at % 8 != 0; at++)
        if (bits_get(bytes, at) == bit) return at;
    while (span.end - at >= WORD_BITS && load_le(bytes + at / 8, WORD_BYTES) == word_without_it)
        at += WORD_BITS;
    while (at < span.end && bits_get(bytes, at) != bit) at++;
    return at;
}

static ALWAYS_INLINE void combine_bytes(char *restrict result, const char *restrict operand, size_t length,
                                        enum bit_operator how) {
    switch (how) {
    case BITS_AND:
        for (size_t i = 0; i < length; i++) result[i] = (char)(result[i] & operand[i]);
        break;
    case BITS_OR:
        for (size_t i = 0; i < length; i++) result[i] = (char)(result[i] | operand[i]);
        break;
    case BITS_XOR:
        for (size_t i = 0; i < length; i++) result[i] = (char)(result[i] ^ operand[i]);
        break;
    }
}

void bits_combine(char *result, struct slice operand, enum bit_operator how) {
    size_t at = 0;
    for (; operand.length - at >= BLOCK_BYTES; at += BLOCK_BYTES)
        combine_bytes(result + at, operand.data + at, BLOCK_BYTES, how);
    combine_bytes(result + at, operand.data + at, operand.length - at, how);
}
