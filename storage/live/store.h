/* One heap, and its tenants: the live tables and the large collections that keep their blocks in it.
 *
 * A small tenant then costs no slabs of its own, a hole that one leaves serves any other, and a record can
 * pass between tables without a copy. The store also frees discarded tenants in steps, and closes holes. */
#pragma once

#include "storage/live/heap.h"
#include "storage/random.h"

struct tenant;

struct tenant_type {
    /* Moves some of its blocks out of draining slabs. `left` starts as SIZE_MAX, and is then what the last
     * step returned; zero at the end. */
    size_t (*compact_step)(struct tenant *tenant, size_t left);
    /* Frees some of what a discarded tenant has. False when only `destroy` is left to do. */
    bool (*free_step)(struct tenant *tenant);
    /* Frees what it has outside the heap, and itself. */
    void (*destroy)(struct tenant *tenant);
};

struct tenant {
    const struct tenant_type *type;
    struct store *store;
    struct list link;
    size_t bytes; /* of its blocks, with `outside_bytes`, and with the bytes of the tenants that it holds */
    size_t outside_bytes;  /* not in the heap, and yet for the store to count */
    size_t expiring_bytes; /* of those, for its records that have a deadline */
    struct tenant *holder; /* the table with the record that owns it, or NULL */
    bool has_deadline;     /* that record has */
    bool is_captured;      /* a snapshot has yet to finish reading it */
    bool is_discarded;
};

/* Must not move once initialized. */
struct store {
    struct heap heap;
    struct heap
        fixed; /* for what must not move, and so counts as outside; unlike malloc it gives empty slabs back */
    struct random *random;  /* borrowed */
    struct list tenants;    /* in use */
    struct list captured;   /* discarded, but a snapshot is still reading them */
    struct list discarded;  /* to be freed */
    struct list unsettled;  /* large collections with a resize to finish; see collection/large.h */
    size_t outside_bytes;   /* of all tenants */
    size_t discarded_bytes; /* of both kinds */
    size_t nested_tables;
    struct tenant *compacting; /* or NULL */
    size_t compacting_left;
};

void store_init(struct store *store, struct random *random);

/* Destroys every tenant at once. None is captured. */
void store_deinit(struct store *store);

void store_add(struct store *store, struct tenant *tenant, const struct tenant_type *type);

/* For a tenant that has no holder. Its memory goes in steps, once no snapshot is reading it. */
void store_discard(struct tenant *tenant);

/* Says that the snapshot has done with a tenant. That may be the end of one that is discarded. */
void store_end_capture(struct tenant *tenant);

/* Passes a change in a tenant's size on to the sums that have it. */
void store_recount(struct tenant *tenant, size_t bytes, size_t outside_bytes);

/* One bounded step of giving the heap's memory back. It may move any block. False when there was nothing to
 * do. */
bool store_reclaim_step(struct store *store);

/* The bytes of the records and the large collections, and of all that is left of discarded tables. */
size_t store_memory(const struct store *store);

/* The bytes that a memory limit should allow for those that are in use but for `left_out`, with the holes
 * that compaction tolerates. */
size_t store_memory_reserved(const struct store *store, size_t left_out);
