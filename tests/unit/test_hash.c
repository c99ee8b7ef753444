#include "tests/unit/unit.h"

enum { KEYS = 4096, LONGEST = 3 * HASH_BLOCK_BYTES + KEYS };

static uint64_t multiply_add(uint64_t a, uint64_t x, uint64_t b) {
    return (uint64_t)(((uint128)a * x + b) % HASH_PRIME);
}

/* The family as docs/hashing.md defines it, with no shortcuts. */
static uint64_t by_definition(const struct hash_function *f, struct slice key) {
    uint64_t x = 0;
    for (size_t block = 0; block < key.length; block += HASH_BLOCK_BYTES) {
        x = multiply_add(x, f->block_point, 0);
        for (size_t i = 0; i < HASH_BLOCK_BYTES && block + i < key.length; i++)
            x = multiply_add(f->digit_weights[i / 7], (uint64_t)(uint8_t)key.data[block + i] << 8 * (i % 7),
                             x);
    }
    x = multiply_add(f->length_weight, key.length, x);
    return multiply_add(multiply_add(multiply_add(f->cubic[0], x, f->cubic[1]), x, f->cubic[2]), x,
                        f->cubic[3]);
}

static void hashing_follows_its_definition(void **state) {
    struct random random = random_from_seed(1);
    struct hash_function function;
    for (size_t length = 0; length < 3 * (size_t)HASH_BLOCK_BYTES; length++) {
        char *key = malloc(MAX(length, 1));
        REQUIRE(key);
        hash_draw(&function, &random);
        for (size_t i = 0; i < length; i++) key[i] = (char)random_next(&random);
        assert_int_equal(hash_key(&function, (struct slice){key, length}),
                         by_definition(&function, (struct slice){key, length}));
        /* The largest operands are where an overflow would show. */
        memset(key, 0xff, length);
        for (size_t i = 0; i < HASH_WORDS; i++) function.words[i] = HASH_PRIME - 1;
        assert_int_equal(hash_key(&function, (struct slice){key, length}),
                         by_definition(&function, (struct slice){key, length}));
        free(key);
    }
}

static struct slice sequential(char *key, size_t i) {
    return (struct slice){key, (size_t)sprintf(key, "key:%012zu", i)};
}

static struct slice shared_prefix(char *key, size_t i) {
    memset(key, 'p', 200);
    return (struct slice){key, 200 + (size_t)sprintf(key + 200, "%zu", i)};
}

static struct slice trailing_zeros(char *key, size_t i) {
    memset(key, 0, i);
    return (struct slice){key, i};
}

/* These differ only in which blocks hold a one. */
static struct slice long_keys(char *key, size_t i) {
    memset(key, 0, 12 * (size_t)HASH_BLOCK_BYTES);
    for (size_t bit = 0; bit < 12; bit++) key[bit * HASH_BLOCK_BYTES] = (char)(i >> bit & 1);
    return (struct slice){key, 12 * (size_t)HASH_BLOCK_BYTES};
}

/* With as many slots as keys, a universal family gives (n - 1) / 2 colliding pairs on average. */
static void collisions_are_as_rare_as_promised(void **state) {
    static struct slice (*const shapes[])(char *, size_t) = {sequential, shared_prefix, trailing_zeros,
                                                             long_keys};
    struct random random = random_from_seed(2);
    char key[LONGEST];
    for (size_t shape = 0; shape < COUNT_OF(shapes); shape++) {
        for (size_t draw = 0; draw < 6; draw++) {
            struct hash_function function;
            hash_draw(&function, &random);
            uint16_t by_low_bits[KEYS] = {0}, by_high_bits[KEYS] = {0};
            size_t low_pairs = 0, high_pairs = 0;
            for (size_t i = 0; i < KEYS; i++) {
                uint64_t hash = hash_key(&function, shapes[shape](key, i));
                low_pairs += by_low_bits[hash % KEYS]++;
                high_pairs += by_high_bits[hash_scale(hash, KEYS)]++;
            }
            assert_in_range(low_pairs, KEYS / 2 * 9 / 10, KEYS / 2 * 11 / 10);
            assert_in_range(high_pairs, KEYS / 2 * 9 / 10, KEYS / 2 * 11 / 10);
        }
    }
}

int run_hash_tests(void) {
    const struct CMUnitTest hash[] = {cmocka_unit_test(hashing_follows_its_definition),
                                      cmocka_unit_test(collisions_are_as_rare_as_promised)};
    return cmocka_run_group_tests(hash, NULL, NULL);
}
