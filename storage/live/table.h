/* The live table: a chained hash table of entries.
 *
 * Each entry has a 12-byte node in one dense array, numbered from 1. A removal fills its gap with the last
 * node, so nodes only ever move down. A walk from the top down therefore meets every entry that is present
 * throughout, whatever happens to the slots meanwhile. SCAN, snapshots and compaction all rely on this.
 *
 * Each chain runs from higher numbers to lower, which resize.c relies on.
 *
 * A node number is good until the next removal. A `struct place` is good until the next change. An entry's
 * bytes are good until that entry is changed or removed, or store_reclaim_step runs.
 *
 * A table of keys is a tenant of the store. An entry of FORM_LARGE holds the address of another tenant, which
 * the table owns from when the entry is committed, and discards with it. A table of members is nested in a
 * large collection, which is the tenant. */
#pragma once

#include "common/list.h"
#include "storage/hash.h"
#include "storage/live/array.h"
#include "storage/live/deadlines.h"
#include "storage/live/record.h"
#include "storage/live/store.h"

enum {
    TABLE_MIN_SLOTS = 16,
    TABLE_CHAIN_LIMIT = 32, /* a longer chain is not bad luck: someone has learnt the function */
    TABLE_MOVES_PER_STEP = 128,
};

#define TABLE_MAX_KEYS ((uint32_t)1 << 31)

struct node {
    uint32_t next; /* in its chain; 0 ends it */
    uint32_t record_low;
    unsigned record_high : HEAP_REF_BITS - 32;
    unsigned has_deadline : 1;
    unsigned tag : 8;     /* bits of the hash that the slot does not use: saves most key comparisons */
    unsigned access : 16; /* the owner's, for eviction */
};

struct slots {
    struct array heads; /* the first node of each chain */
    size_t count;
    struct hash_function hash;
};

/* Lets a snapshot see the table as it was at one instant. Nodes 1 to `pending` have yet to be saved, except
 * those marked in `saved`. Before the table changes an unsaved node, it hands it to `save`. */
struct capture {
    uint32_t pending;
    uint64_t *saved;
    void (*save)(struct capture *capture, uint32_t node);
};

struct table {
    struct store *store;
    struct array nodes;
    uint32_t count;
    uint32_t held;   /* entries of FORM_LARGE */
    uint64_t layout; /* changes whenever `slots` does */
    struct capture *capture;

    /* During a resize, nodes 1 to `moved` are in `next_slots`, and a link to one of them ends a chain of
     * `slots`. A resize ends when `moved` reaches `count`, so a new node always goes into `slots`. */
    uint32_t moved;
    struct slots slots;
    struct slots *next_slots; /* NULL at other times */
    size_t warmed_bytes;      /* of next_slots */
    unsigned changes_to_step; /* before one of them takes the resize further */
    uint32_t expected_keys;   /* see table_expect */

    uint32_t with_deadline;
    struct deadlines deadlines;
    int128 deadline_sum;

    uint64_t resizes, hash_draws, keys_moved;
    struct heap *array_heap; /* for a nested table's arrays; otherwise NULL */
    struct tenant tenant;    /* a nested table uses only its `bytes` */
};

/* Where a key is, or would go. */
struct place {
    uint32_t *head; /* in `slots`, even if the node has been moved */
    uint32_t node;  /* 0 when the key is absent */
    uint16_t chain_length;
    uint8_t tag;
};

/* The table lasts until table_discard or store_deinit. */
struct table *table_create(struct store *store);
void table_discard(struct table *table);

/* A nested table's owner does for it what tenant_type says. It calls table_deinit even if this fails. */
bool table_init_nested(struct table *table, struct store *store);
void table_deinit(struct table *table);
bool table_free_step(struct table *table);

/* Hears of each record that compaction moves, while both blocks are good. */
struct move_listener {
    void (*on_move)(void *context, heap_ref from, heap_ref to);
    void *context;
};
uint32_t table_compact_step(struct table *table, size_t left, const struct move_listener *listener);

static inline struct node *table_node(const struct table *table, uint32_t number) {
    return (struct node *)table->nodes.data + number;
}

static inline heap_ref node_block(const struct node *node) {
    return (heap_ref)node->record_high << 32 | node->record_low;
}

static inline void node_set_block(struct node *node, heap_ref block) {
    node->record_low = (uint32_t)block;
    node->record_high = block >> 32 & ((1U << (HEAP_REF_BITS - 32)) - 1);
}

static inline char *table_record(const struct table *table, uint32_t number) {
    return heap_address(&table->store->heap, node_block(table_node(table, number)));
}

static ALWAYS_INLINE struct entry table_entry(const struct table *table, uint32_t number) {
    return record_read(table_record(table, number));
}

static inline struct tenant *entry_tenant(const struct entry *entry) {
    void *address;
    memcpy(&address, entry->value.data, sizeof address);
    return address;
}

/* The tenant that a node's entry holds, or NULL. */
static ALWAYS_INLINE struct tenant *table_held_tenant(const struct table *table, uint32_t number) {
    if (LIKELY(table->held == 0)) return NULL;
    struct entry entry = table_entry(table, number);
    return entry.form == FORM_LARGE ? entry_tenant(&entry) : NULL;
}

static ALWAYS_INLINE struct place slots_locate(const struct slots *slots, struct slice key) {
    uint64_t hash = hash_key(&slots->hash, key);
    return (struct place){.head = (uint32_t *)slots->heads.data + (hash & (slots->count - 1)),
                          .tag = (uint8_t)(hash >> (HASH_BITS - 8))};
}

/* The first half of a lookup, which touches no memory but the key. Good while `layout` stays the same. */
static ALWAYS_INLINE struct place table_locate(const struct table *table, struct slice key) {
    return slots_locate(&table->slots, key);
}

/* Looks at the chain's nodes above `floor`. */
static ALWAYS_INLINE struct place table_search_chain(const struct table *table, struct place place,
                                                     struct slice key, uint32_t floor) {
    for (place.node = *place.head; place.node > floor; place.node = table_node(table, place.node)->next) {
        if (table_node(table, place.node)->tag == place.tag &&
            slice_equals(record_key(table_record(table, place.node)), key))
            return place;
        place.chain_length++;
    }
    place.node = 0;
    return place;
}

uint32_t table_find_moved(const struct table *table, struct slice key);

/* The second half. */
static inline struct place table_search(const struct table *table, struct place place, struct slice key) {
    place = table_search_chain(table, place, key, table->moved);
    if (UNLIKELY(table->moved > 0) && !place.node) place.node = table_find_moved(table, key);
    return place;
}

static inline struct place table_find(const struct table *table, struct slice key) {
    return table_search(table, table_locate(table, key), key);
}

/* Adds or replaces the entry at `place`, and returns its node; 0 when memory has run out. The entry may
 * borrow from any record but the one it replaces. */
uint32_t table_put(struct table *table, struct place place, const struct entry *entry);

/* The same for a key whose node is known. */
bool table_replace(struct table *table, uint32_t node, const struct entry *entry);

/* table_put in steps, for changes that must not fail halfway. Reserve first. Then stage a record, which the
 * caller owns until it is committed or passed to heap_free; with no value bytes given, they are left for the
 * caller to fill. A commit cannot fail. */
bool table_reserve(struct table *table, size_t new_keys, bool with_deadlines);
heap_ref table_stage(struct table *table, const struct entry *entry);
uint32_t table_commit(struct table *table, struct place place, heap_ref staged);

/* The same for a record with no deadline or tenant. A short one is copied over an old record of its size, so
 * that the staged block, which is in the cache, is the one to be used next. */
uint32_t table_commit_in_place(struct table *table, struct place place, heap_ref staged);

static inline char *table_staged_value(const struct table *table, heap_ref staged) {
    char *record = heap_address(&table->store->heap, staged);
    return record + (record_read(record).value.data - record);
}

/* Commits to a node that exists, and returns its old record for the caller to own. Neither record has a
 * deadline or holds a tenant. */
heap_ref table_exchange(struct table *table, uint32_t node, heap_ref staged);

/* Before a change to the tenant that a node holds: lets a capture see it as it is. */
void table_prepare_change(struct table *table, uint32_t node);

/* table_replace with the same deadline and a value that is no longer. With no memory for a smaller block it
 * keeps the one that it has, so it can fail only if that is pinned. */
bool table_shorten(struct table *table, uint32_t node, const struct entry *entry);

/* Writes `bytes` at `offset` in a value, filling any gap with zeros. False when memory has run out. */
bool table_patch(struct table *table, uint32_t node, size_t offset, struct slice bytes);

/* The same, but the bytes from `offset` on move up to make room. */
bool table_insert(struct table *table, uint32_t node, size_t offset, struct slice bytes);

bool table_set_deadline(struct table *table, uint32_t node, int64_t deadline);
void table_remove(struct table *table, struct place place);

/* The caller then owns any tenant that the entry held. */
void table_remove_sparing_tenant(struct table *table, struct place place);

/* Removes an entry and returns it staged under `key`, for any table of the store. A large record stays in its
 * block if it can. Zero, with nothing removed, when memory has run out. */
heap_ref table_take_as(struct table *table, struct place place, struct slice key);

/* Offers `remove` each node of a run (deadlines.h) whose deadline has passed, until it refuses one. False if
 * it did. */
bool table_sweep_run(struct table *table, size_t run, int64_t now_ms,
                     bool (*remove)(void *context, uint32_t node), void *context);

/* The number of slots, counting a resize under way as done. */
static inline size_t table_slot_count(const struct table *table) {
    return table->next_slots ? table->next_slots->count : table->slots.count;
}

static inline bool table_is_resizing(const struct table *table) {
    return table->next_slots != NULL;
}

/* Grows the slots for so many keys, and keeps them from shrinking below that until the next call. It is not
 * done in steps, and so is not for the loop unless `keys` is 0. */
void table_expect(struct table *table, uint32_t keys);

/* One bounded step of resizing the slots, or of shrinking the nodes. False when there was nothing to do. */
bool table_upkeep(struct table *table);
bool table_wants_upkeep(const struct table *table);

/* Bytes in use now, apart from the records, which the store counts. */
size_t table_memory(const struct table *table);

/* What a memory limit should allow for that. It rises smoothly with the keys, paying in advance for the next
 * doubling. */
size_t table_memory_reserved(const struct table *table);

/* How much of either is in the heap, as a nested table's small arrays are. */
size_t table_memory_in_heap(const struct table *table);
