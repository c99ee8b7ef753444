/* The slots double when there are more keys than slots, and are quartered when there are under a quarter as
 * many. Each resize draws a new hash function, so every key is hashed again as it moves.
 *
 * A resize first faults the new array in, a little at a time, since keys would otherwise touch all of its
 * pages at once. It then moves the nodes in order. That is mostly the order of their records too, so a key
 * costs one cache miss, where emptying the slots in order would cost three. A node is always the last of its
 * old chain when its turn comes, and so need not be unlinked. Meanwhile a lookup may need both arrays.
 *
 * If the new array cannot be allocated the table carries on as it is, and the next change tries again. */
#include "storage/live/resize.h"

#include <assert.h>
#include <stdlib.h>

enum {
    CHANGES_PER_WARMING = 32,
    CHANGES_PER_MOVING = 4,     /* few, since lookups are slower until it is over */
    WARMED_AT_ONCE = 256 * KIB, /* an array up to this size needs no warming */
};

static bool slots_init(struct table *table, struct slots *slots, size_t count) {
    assert(count >= TABLE_MIN_SLOTS && (count & (count - 1)) == 0); /* a hash is masked to find its slot */
    if (!array_resize(&slots->heads, table->array_heap, count * sizeof(uint32_t))) return false;
    /* A huge page can take milliseconds to arrive. A table that is shrinking gets them later, as the kernel
     * merges small ones. */
    if (count > table->slots.count) array_prefer_huge_pages(&slots->heads);
    slots->count = count;
    hash_draw(&slots->hash, table->store->random);
    table->hash_draws++;
    return true;
}

bool resize_init(struct table *table) {
    return slots_init(table, &table->slots, TABLE_MIN_SLOTS);
}

static void drop_next_slots(struct table *table) {
    free(table->next_slots);
    table->next_slots = NULL;
}

void resize_deinit(struct table *table) {
    array_release(&table->slots.heads, table->array_heap);
    if (table->next_slots) array_release(&table->next_slots->heads, table->array_heap);
    drop_next_slots(table);
}

void resize_compact(struct table *table) {
    array_compact(&table->slots.heads, table->array_heap);
    if (table->next_slots) array_compact(&table->next_slots->heads, table->array_heap);
    table->layout++;
}

bool resize_dismantle_step(struct table *table) {
    return array_dismantle_step(&table->slots.heads) ||
           (table->next_slots && array_dismantle_step(&table->next_slots->heads));
}

NEVER_INLINE uint32_t table_find_moved(const struct table *table, struct slice key) {
    return table_search_chain(table, slots_locate(table->next_slots, key), key, 0).node;
}

static void start(struct table *table, size_t count) {
    assert(!table_is_resizing(table) && table->moved == 0);
    table->next_slots = calloc(1, sizeof *table->next_slots);
    if (!table->next_slots || !slots_init(table, table->next_slots, count)) {
        drop_next_slots(table);
        return;
    }
    table->changes_to_step = 0; /* a small table is done at once */
    table->resizes += count != table->slots.count;
    table->warmed_bytes = table->next_slots->heads.size <= WARMED_AT_ONCE ? table->next_slots->heads.size : 0;
}

static void start_if_due(struct table *table, unsigned chain_length) {
    size_t slots = table->slots.count;
    if (table->count > slots)
        start(table, slots * 2);
    else if (table->count < slots / 4 && table->expected_keys < slots / 4 && slots > TABLE_MIN_SLOTS)
        start(table, MAX(slots / 4, TABLE_MIN_SLOTS));
    else if (chain_length > TABLE_CHAIN_LIMIT)
        start(table, slots);
}

static void finish(struct table *table) {
    array_release(&table->slots.heads, table->array_heap);
    table->slots = *table->next_slots;
    array_prefer_huge_pages(&table->slots.heads);
    drop_next_slots(table);
    table->moved = 0;
    table->layout++;
    start_if_due(table, 0);
}

/* One small page to a step, which puts thousands of changes between two huge ones. */
static void warm_step(struct table *table) {
    ((volatile char *)table->next_slots->heads.data)[table->warmed_bytes] = 0;
    table->warmed_bytes += PAGE_BYTES;
}

/* Each stage runs over all the nodes, so that their cache misses overlap. */
static void move_step(struct table *table) {
    struct place places[TABLE_MOVES_PER_STEP];
    uint32_t first = table->moved + 1, count = MIN(table->count - table->moved, TABLE_MOVES_PER_STEP);
    for (uint32_t i = 0; i < count; i++) {
        prefetch(table_record(table, first + i));
        prefetch(table_record(table, first + i) + 24);
    }
    for (uint32_t i = 0; i < count; i++)
        places[i] = slots_locate(table->next_slots, record_key(table_record(table, first + i)));
    for (uint32_t i = 0; i < count; i++) prefetch(places[i].head);
    for (uint32_t i = 0; i < count; i++) {
        struct node *node = table_node(table, first + i);
        node->next = *places[i].head;
        node->tag = places[i].tag;
        *places[i].head = first + i;
    }
    table->moved += count;
    table->keys_moved += count;
    if (table->moved == table->count) finish(table);
}

static bool is_warming(const struct table *table) {
    return table->warmed_bytes < table->next_slots->heads.size;
}

void resize_step(struct table *table) {
    assert(table_is_resizing(table) && table->moved <= table->count);
    if (is_warming(table))
        warm_step(table);
    else
        move_step(table);
}

void resize_after_change(struct table *table, unsigned chain_length) {
    if (LIKELY(!table_is_resizing(table))) {
        start_if_due(table, chain_length);
        if (LIKELY(!table_is_resizing(table))) return;
    }
    if (table->moved == table->count) { /* a removal has taken the last node that was still to move */
        finish(table);
    } else if (table->changes_to_step-- == 0) {
        table->changes_to_step = (is_warming(table) ? CHANGES_PER_WARMING : CHANGES_PER_MOVING) - 1;
        resize_step(table);
    }
}

void table_expect(struct table *table, uint32_t keys) {
    assert(keys <= TABLE_MAX_KEYS);
    table->expected_keys = keys;
    if (table_is_resizing(table)) return;
    size_t slots = table->slots.count;
    while (slots < keys) slots *= 2;
    if (slots == table->slots.count) {
        start_if_due(table, 0);
        return;
    }
    /* In steps, the old slots would be swamped long before the new ones were warm. */
    start(table, slots);
    while (table_is_resizing(table)) resize_step(table);
}

size_t resize_memory(const struct table *table) {
    return table->slots.heads.size + (table->next_slots ? table->next_slots->heads.size : 0);
}

/* A doubling holds three times the old array for a while. The last quarter of the keys before it pay for
 * the extra two, so that the figure does not jump when it starts. */
size_t resize_memory_reserved(const struct table *table) {
    size_t slots = table->slots.count, unpaid_keys = slots / 4 * 3;
    if (table_slot_count(table) > slots) return 3 * slots * sizeof(uint32_t);
    size_t paying_keys = table->count > unpaid_keys ? table->count - unpaid_keys : 0;
    return (slots + 8 * paying_keys) * sizeof(uint32_t);
}
