/* Whoever waits for a job. The job knows nothing more of it, and either side may go first. */
#pragma once

#include <assert.h>
#include <stdint.h>

#include "common/error.h"

struct outcome {
    const struct error *failure; /* NULL on success */
    /* If the job makes a nameless file, the waiter takes it over, and descriptors.h has counted it. Otherwise
     * -1. */
    int fd;
    uint64_t size;
};

struct waiter {
    /* Called at most once, between commands or by one that starts a shutdown. */
    void (*notify)(struct waiter *waiter, const struct outcome *outcome);
    struct waiter **slot; /* the job's pointer to it; NULL when it waits for none */
};

/* `waiter` may be NULL. */
static inline void waiter_attach(struct waiter *waiter, struct waiter **slot) {
    assert(!*slot && (!waiter || !waiter->slot));
    *slot = waiter;
    if (waiter) waiter->slot = slot;
}

/* The job goes on without it. Harmless if it waits for none. */
static inline void waiter_detach(struct waiter *waiter) {
    if (waiter->slot) *waiter->slot = NULL;
    waiter->slot = NULL;
}
