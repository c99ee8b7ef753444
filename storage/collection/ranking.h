/* The order of a large sorted set: a B+-tree of its records, in which each branch knows how many are under
 * it.
 *
 * An entry is a score and a record of the set's table. Only a tie of scores makes a search read a record. A
 * member can be here twice while an edit is open, and the records' numbers then break the tie. */
#pragma once

#include "storage/collection/order.h"
#include "storage/live/heap.h"

struct ranked {
    double score;
    heap_ref record;
};

/* All zeros but for `heap` is an empty one. */
struct ranking {
    struct heap *heap;
    heap_ref root;
    size_t bytes;
};

/* False when memory has run out. */
bool ranking_insert(struct ranking *ranking, struct ranked entry);

/* The entry is there. Neither allocates. */
void ranking_remove(struct ranking *ranking, struct ranked entry);
void ranking_move_record(struct ranking *ranking, struct ranked entry, heap_ref to);

size_t ranking_count_before(const struct ranking *ranking, const struct bound *bound);

/* The leaf that has a rank. It is good until the next change. */
struct leaf {
    const struct ranked *entries;
    size_t count, index;
};
struct leaf ranking_leaf_at(const struct ranking *ranking, size_t rank);

/* Moves the nodes above the ranks from `first` up to `end` out of draining slabs. */
void ranking_compact(struct ranking *ranking, size_t first, size_t end);

/* Frees a few nodes, after which it is good for nothing else. False once it has none. */
bool ranking_free_step(struct ranking *ranking);
