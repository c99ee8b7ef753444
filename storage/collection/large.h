/* A collection that has outgrown its record. It is a tenant of the store, and goes with store_discard. */
#pragma once

#include "storage/collection/collection.h"
#include "storage/collection/deque.h"
#include "storage/collection/members.h"

/* Where the elements that it has yet to get are coming from. */
struct large_source {
    void (*drop)(struct large_source *source); /* there are no more, or they are not wanted */
    size_t expected_bytes;                     /* it counts as this large meanwhile */
};

/* The start of a larger object, which large_deque or large_members gives the rest of. */
struct large {
    struct tenant tenant;
    heap_ref block; /* its own, in the store's fixed heap */
    enum value_type type;
    struct large_source *source; /* NULL once it is whole; only then may it be read */
    struct list unsettled_link;
    uint64_t restated_for; /* the keyspace's */

    /* While it is lent. */
    struct borrower *borrower;
    size_t lent_count; /* of the elements that the borrower gets */
};

struct large_list {
    struct large large;
    struct deque deque;
};

struct large_table {
    struct large large;
    struct members members;
};

/* An empty one, or NULL when memory has run out. */
struct large *large_create(struct store *store, enum value_type type);

/* One with the elements of any collection, or NULL. */
struct large *large_copy_of(struct store *store, const struct collection *collection);

/* How large it would be with the elements of a flat value. `sample` is the start of those, unchecked. */
struct size_estimate {
    size_t least, likely;
};
struct size_estimate large_estimate(enum value_type type, uint64_t count, size_t flat_bytes,
                                    struct slice sample);

static inline struct deque *large_deque(struct large *large) {
    return &CONTAINER_OF(large, struct large_list, large)->deque;
}

static inline struct members *large_members(struct large *large) {
    return &CONTAINER_OF(large, struct large_table, large)->members;
}

static inline size_t large_count(struct large *large) {
    return large->type == TYPE_LIST ? large_deque(large)->count : large_members(large)->table.count;
}

/* An entry of FORM_LARGE, and what it holds. The first borrows `address`. */
static inline struct entry entry_holding(struct slice key, struct large *const *address, int64_t deadline) {
    return (struct entry){key,
                          {(const char *)address, sizeof(void *)},
                          deadline,
                          .type = (uint8_t)(*address)->type,
                          .form = FORM_LARGE};
}

static inline struct large *entry_large(const struct entry *entry) {
    return CONTAINER_OF(entry_tenant(entry), struct large, tenant);
}

static inline bool entry_is_still_loading(const struct entry *entry) {
    return entry->form == FORM_LARGE && entry_large(entry)->source;
}

/* A put, or for a list a push at the back, that will not be undone. False when memory has run out. */
bool large_add(struct large *large, const struct element *element);

/* After changes to its deque or its members: counts its bytes, and has upkeep finish any resize. */
void large_note_change(struct large *large);

/* One bounded step of such a resize. False when there was none. */
bool large_settle_step(struct store *store);

/* Its source has given it all, and is dropped. */
void large_become_whole(struct large *large);

/* Lends it as it is now, or if it has a source as it will be once it is whole. It then outlives store_discard
 * until the loan ends. */
void large_lend(struct large *large, struct borrower *borrower);

/* One bounded step of handing a whole one over. False once the borrower has it all. */
bool large_lend_step(struct large *large);
void large_end_loan(struct large *large);
