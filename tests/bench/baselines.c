/* The textbook's other dictionaries, for integers. None is part of the server. */
#include "tests/bench/theory.h"

#define GOLDEN 0x9e3779b97f4a7c15

/* One allocation: the parameters, then the array. */
struct set {
    size_t size;
    uint64_t a, b;
    uint64_t *next; /* chaining's links, after the heads */
    uint64_t cells[];
};

static struct set *set_of(size_t size, size_t cells, size_t *bytes) {
    *bytes = cells * sizeof(uint64_t);
    struct set *set = calloc(1, sizeof *set + *bytes);
    REQUIRE(set);
    set->size = size;
    return set;
}

static size_t power_of_two_from(size_t count) {
    size_t size = 2;
    while (size < count) size *= 2;
    return size;
}

static int ascending(const void *a, const void *b) {
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

static void *sorted_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    struct set *set = set_of(count, count, bytes);
    qsort(memcpy(set->cells, keys, *bytes), count, sizeof *keys, ascending);
    return set;
}

static bool sorted_has(void *context, uint64_t key) {
    const struct set *set = context;
    return bsearch(&key, set->cells, set->size, sizeof key, ascending) != NULL;
}

static void *direct_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    struct set *set = set_of(universe, universe, bytes);
    for (size_t i = 0; i < count; i++) set->cells[keys[i]] = keys[i];
    return set;
}

static bool direct_has(void *set, uint64_t key) {
    return ((struct set *)set)->cells[key] == key;
}

static size_t by_division(const struct set *set, uint64_t key) {
    return key % set->size;
}

static size_t by_multiplication(const struct set *set, uint64_t key) {
    return (size_t)((uint128)(key * GOLDEN) * set->size >> 64);
}

/* A node is a key and a link, at an index from 1. */
static struct set *chain_build(const uint64_t *keys, size_t count, size_t slots,
                               size_t (*hash)(const struct set *, uint64_t), size_t *bytes) {
    struct set *set = set_of(slots, slots + 2 * (count + 1), bytes);
    set->next = set->cells + slots;
    for (size_t node = 1; node <= count; node++) {
        uint64_t *link = &set->cells[hash(set, keys[node - 1])];
        while (*link && set->next[2 * *link] != keys[node - 1]) link = &set->next[2 * *link + 1];
        set->next[2 * node] = keys[node - 1];
        *link = node;
    }
    return set;
}

static bool chain_has(const struct set *set, size_t slot, uint64_t key) {
    uint64_t node = set->cells[slot];
    while (node && set->next[2 * node] != key) node = set->next[2 * node + 1];
    return node != 0;
}

size_t prime_from(size_t count) {
    for (size_t divisor = 2; divisor * divisor <= count; divisor++) {
        if (count % divisor != 0) continue;
        count++;
        divisor = 1;
    }
    return count;
}

static void *division_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    return chain_build(keys, count, prime_from(count), by_division, bytes);
}

static bool division_has(void *set, uint64_t key) {
    return chain_has(set, by_division(set, key), key);
}

static void *multiplication_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    return chain_build(keys, count, power_of_two_from(count), by_multiplication, bytes);
}

static bool multiplication_has(void *set, uint64_t key) {
    return chain_has(set, by_multiplication(set, key), key);
}

/* `a` is 0 for linear probing; otherwise it gives the second hash. At most half the cells are used. */
static uint64_t *probe(struct set *set, uint64_t key) {
    size_t slot = by_multiplication(set, key), step = key * set->a >> 32 | 1;
    while (set->cells[slot] && set->cells[slot] != key) slot = (slot + step) & (set->size - 1);
    return &set->cells[slot];
}

static struct set *open_build(const uint64_t *keys, size_t count, uint64_t second_hash, size_t *bytes) {
    struct set *set = set_of(power_of_two_from(2 * count), power_of_two_from(2 * count), bytes);
    set->a = second_hash;
    for (size_t i = 0; i < count; i++) *probe(set, keys[i]) = keys[i];
    return set;
}

static void *linear_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    return open_build(keys, count, 0, bytes);
}

static void *double_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    return open_build(keys, count, 0xc2b2ae3d27d4eb4f, bytes);
}

static bool open_has(void *set, uint64_t key) {
    return *probe(set, key) == key;
}

static uint64_t *square_cell(struct set *set, uint64_t key) {
    return &set->cells[hash_scale(hash_affine(set->a, key, set->b), set->size)];
}

static void *square_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    struct set *set = set_of(count * count, count * count, bytes);
    struct random random = random_from_seed(1);
    for (size_t placed = 0; placed < count;) {
        while (placed > 0) *square_cell(set, keys[--placed]) = 0;
        hash_draw_words(&random, &set->a, 1);
        hash_draw_words(&random, &set->b, 1);
        for (; placed < count && !*square_cell(set, keys[placed]); placed++)
            *square_cell(set, keys[placed]) = keys[placed];
    }
    return set;
}

static bool square_has(void *set, uint64_t key) {
    return *square_cell(set, key) == key;
}

const struct baseline textbook_baselines[] = {
    {"chaining, division method", "O(n) for chosen keys", 0, division_build, division_has, free},
    {"chaining, multiplication method", "O(n) for chosen keys", 0, multiplication_build, multiplication_has,
     free},
    {"linear probing", "O(n) for chosen keys", 0, linear_build, open_has, free},
    {"double hashing", "O(n) for chosen keys", 0, double_build, open_has, free},
    {"sorted array, binary search", "O(log n)", 0, sorted_build, sorted_has, free},
    {"direct-access array", "O(1), small integers only", 0, direct_build, direct_has, free},
    {"one-level perfect table", "O(1)", 4000, square_build, square_has, free},
    {0},
};

const struct baseline *const division_chaining = textbook_baselines;

/* Builds a chained table of the keys 1 to `count` afresh, as a resize does, and returns the keys moved. */
static size_t rebuild(size_t count, size_t slots) {
    size_t bytes;
    REQUIRE(count > 0 && count < SIZE_MAX);
    uint64_t *keys = calloc(count, sizeof *keys);
    REQUIRE(keys);
    for (size_t i = 0; i < count; i++) keys[i] = i + 1;
    struct set *set = chain_build(keys, count, slots, by_multiplication, &bytes);
    REQUIRE(multiplication_has(set, count));
    free(set);
    free(keys);
    return count;
}

double moves_when_growing_by_one(size_t keys) {
    size_t moves = 0;
    for (size_t count = 1, slots = TABLE_MIN_SLOTS; count <= keys; count++)
        if (count > slots) moves += rebuild(count, ++slots);
    return (double)moves / (double)keys;
}

/* One key comes and goes in a table that starts full. */
double moves_when_shrinking_at_half(size_t keys, size_t operations) {
    size_t moves = 0, slots = keys;
    for (size_t i = 0; i < operations; i++) {
        size_t count = keys + 1 - i % 2;
        if (count > slots)
            moves += rebuild(count, slots *= 2);
        else if (count <= slots / 2)
            moves += rebuild(count, slots /= 2);
    }
    return (double)moves / (double)operations;
}
