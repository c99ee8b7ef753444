/* Moments that are waited for, soonest first: a binary heap whose members know their places in it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* All zeros is one that is not set. */
struct timeout {
    int64_t due_us;
    size_t place; /* from 1, so that a place's parent is half of it */
};

/* All zeros is empty. */
struct timeouts {
    struct timeout **heap;
    size_t count, capacity;
};

/* None is set. */
void timeouts_deinit(struct timeouts *all);

/* For one that is not set. False when memory has run out. */
bool timeouts_add(struct timeouts *all, struct timeout *timeout, int64_t due_us);

/* Harmless if it is not set. */
void timeouts_remove(struct timeouts *all, struct timeout *timeout);

/* NULL if there are none. */
static inline struct timeout *timeouts_soonest(const struct timeouts *all) {
    return all->count > 0 ? all->heap[1] : NULL;
}
