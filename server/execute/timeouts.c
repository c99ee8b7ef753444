#include "server/execute/timeouts.h"

#include <assert.h>
#include <stdlib.h>

#include "common/macros.h"

enum { LEAST_CAPACITY = 16 };

void timeouts_deinit(struct timeouts *all) {
    assert(all->count == 0);
    free(all->heap);
}

static void put(struct timeouts *all, size_t place, struct timeout *timeout) {
    all->heap[place] = timeout;
    timeout->place = place;
}

/* Fills a gap with the timeout, after moving the gap up or down to where that belongs. */
static void settle(struct timeouts *all, size_t gap, struct timeout *timeout) {
    struct timeout **heap = all->heap;
    for (; gap > 1 && timeout->due_us < heap[gap / 2]->due_us; gap /= 2) put(all, gap, heap[gap / 2]);
    while (2 * gap <= all->count) {
        size_t child = 2 * gap;
        if (child < all->count && heap[child + 1]->due_us < heap[child]->due_us) child++;
        if (timeout->due_us <= heap[child]->due_us) break;
        put(all, gap, heap[child]);
        gap = child;
    }
    put(all, gap, timeout);
}

static bool grow(struct timeouts *all) {
    size_t capacity = MAX(2 * all->capacity, LEAST_CAPACITY);
    struct timeout **heap = realloc(all->heap, (capacity + 1) * sizeof(struct timeout *));
    if (!heap) return false;
    all->heap = heap;
    all->capacity = capacity;
    return true;
}

bool timeouts_add(struct timeouts *all, struct timeout *timeout, int64_t due_us) {
    assert(timeout->place == 0);
    if (all->count == all->capacity && !grow(all)) return false;
    timeout->due_us = due_us;
    all->count++;
    settle(all, all->count, timeout);
    return true;
}

void timeouts_remove(struct timeouts *all, struct timeout *timeout) {
    if (timeout->place == 0) return;
    struct timeout *last = all->heap[all->count--];
    if (last != timeout) settle(all, timeout->place, last);
    timeout->place = 0;
}
