/* Live tables that keep their records in one heap.
 *
 * A small table then costs no slabs of its own, a hole that one table leaves serves any other, and a
 * record can pass between tables without a copy. The store also frees discarded tables, and closes holes. */
#pragma once

#include "storage/live/heap.h"
#include "storage/random.h"

struct table;

/* Must not move once initialized. */
struct store {
    struct heap heap;
    struct random *random;    /* borrowed */
    struct list tables;       /* in use */
    struct list captured;     /* discarded, but a snapshot is still reading them */
    struct list discarded;    /* to be freed */
    size_t discarded_records; /* the bytes that both kinds have in the heap */
    struct table *compacting; /* whose nodes compaction is going through, or NULL */
    uint32_t compacting_node; /* the next that it looks at */
};

void store_init(struct store *store, struct random *random);

/* Destroys every table at once. None has a capture. */
void store_deinit(struct store *store);

/* Ends the use of a table. Its memory goes in steps, once no capture is reading it. */
void store_discard(struct table *table);

/* Takes every table's capture away. */
void store_end_capture(struct store *store);

/* One bounded step of giving the heap's memory back. It may move any record. False when there was nothing to
 * do. */
bool store_reclaim_step(struct store *store);

/* The bytes of the records, and of all that is left of discarded tables. */
size_t store_memory(const struct store *store);

/* The bytes that a memory limit should allow for the records of the tables in use, with the holes that
 * compaction tolerates. */
size_t store_memory_reserved(const struct store *store);
