/* A database of collections as plain arrays, and random operations that are applied to both. Plain data: a
 * copy is a snapshot. */
#pragma once

#include "tests/unit/unit.h"

enum { COLLECTION_KEYS = 16, MOST_ELEMENTS = 6000 };

struct collection_model {
    int64_t now_ms;
    uint32_t steps;
    struct modelled {
        enum value_type type;
        uint32_t count; /* 0 for a key that is missing */
        int64_t deadline;
        /* In order, if the type has one. A member, a value and a score are each made from a number. */
        struct modelled_element {
            uint16_t member, rest;
        } elements[MOST_ELEMENTS];
    } keys[COLLECTION_KEYS];
};

struct keyspace *collection_model_start(struct collection_model *model, uint64_t seed);

/* One operation, which may fail for want of memory or room, or have to wait. Then it must have changed
 * nothing. */
void collection_model_step(struct collection_model *model, struct keyspace *keys, struct random *random);

/* By every way of reading. The keyspace's own sums are checked too. */
void collection_model_check(const struct collection_model *model, struct keyspace *keys);
