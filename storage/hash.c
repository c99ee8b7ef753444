#include "storage/hash.h"

void hash_draw_words(struct random *random, uint64_t *words, size_t count) {
    random_secrets(random, words, count);
    for (size_t i = 0; i < count; i++)
        while ((words[i] &= HASH_PRIME) == HASH_PRIME) random_secrets(random, &words[i], 1);
}

uint128 hash_unusual_key(const struct hash_function *function, struct slice key) {
    if (key.length < 8) {
        uint64_t digit = 0;
        for (size_t i = 0; i < key.length; i++) digit |= (uint64_t)(uint8_t)key.data[i] << 8 * i;
        return (uint128)function->digit_weights[0] * digit;
    }
    uint64_t chained = 0;
    for (size_t at = 0; at < key.length; at += HASH_BLOCK_BYTES) {
        const char *end = key.data + MIN(at + HASH_BLOCK_BYTES, key.length);
        chained = hash_fold((uint128)chained * function->block_point +
                            hash_block(function->digit_weights, key.data + at, end));
    }
    return chained;
}
