/* A keyspace as plain arrays, and random operations that are applied to both. Plain data: a copy is a
 * snapshot. */
#pragma once

#include "tests/unit/unit.h"

enum { MODEL_DATABASES = 3, MODEL_KEYS = 1200 };

struct model {
    int64_t now_ms;
    /* A value is some bytes from a fixed source, starting at `start`. */
    struct model_entry {
        bool exists;
        uint32_t start, length;
        int64_t deadline;
    } entries[MODEL_DATABASES][MODEL_KEYS];
};

struct keyspace *model_start(struct model *model, uint64_t seed);

/* One operation, which may fail for want of memory. Then it must have changed nothing. */
void model_step(struct model *model, struct keyspace *keys, struct random *random);

/* By lookups, scans and counts. */
void model_check(const struct model *model, struct keyspace *keys);

struct load_of_steps {
    void (*step)(void *model, struct keyspace *keys, struct random *random);
    void *model;
    struct random *random;
    size_t count, per_freeze_step;
};

/* Takes a snapshot on another thread, while operations go on between the steps of its walk. */
bool freeze_under_load(struct keyspace *keys, struct load_of_steps load, const struct scratch *scratch,
                       const char *name);
bool model_freeze(struct model *model, struct keyspace *keys, struct random *random, size_t operations,
                  const struct scratch *scratch, const char *name);
