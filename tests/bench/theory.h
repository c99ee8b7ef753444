/* bench-theory sets each claim of docs/hashing.md beside its measurement, and prints Markdown tables. */
#pragma once

#include <stdio.h>
#include <stdlib.h>

#include "common/clock.h"
#include "storage/frozen/builder.h"
#include "storage/frozen/search.h"
#include "storage/live/table.h"
#include "tests/support/scratch.h"

#define REQUIRE(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "bench-theory: %s\n", #condition), abort()))

static inline double ns_each_since(int64_t start_us, size_t count) {
    return (double)(monotonic_us() - start_us) * 1e3 / (double)count;
}

/* Tables take the key's eight bytes. */
static inline struct slice bytes_of(const uint64_t *key) {
    return (struct slice){(const char *)key, sizeof *key};
}

/* A snapshot of these keys, with empty values. */
struct frozen *freeze_keys(const struct scratch *scratch, struct random *random, const uint64_t *keys,
                           size_t count);

/* A set of integers above 0, built once from distinct keys below `universe`. */
struct baseline {
    const char *name, *lookup_cost;
    size_t most_keys; /* 0 for any number */
    void *(*build)(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes);
    bool (*has)(void *set, uint64_t key);
    void (*destroy)(void *set);
};

/* baselines.c; ends with a row that has no name. */
extern const struct baseline textbook_baselines[];
extern const struct baseline *const division_chaining;

/* The number of slots that division_chaining takes. */
size_t prime_from(size_t count);

/* Keys moved per operation by a chained table under other resizing rules. */
double moves_when_growing_by_one(size_t keys);
double moves_when_shrinking_at_half(size_t keys, size_t operations);

/* alternatives.c */
void compare_with_alternatives(const struct scratch *scratch, struct random *random);
void compare_under_attack(struct random *random);
