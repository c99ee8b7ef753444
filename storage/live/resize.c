/* The slots double when there are more keys than slots, and are quartered when there are under a quarter as
 * many. Each resize draws a new hash function, so every key is hashed again as it moves.
 *
 * A resize first faults the new array in, a little at a time, since keys would otherwise touch all of its
 * pages at once. It then empties the old slots in order. If the new array cannot be allocated the table
 * carries on as it is, and the next change tries again. */
#include "storage/live/resize.h"

#include <assert.h>
#include <stdlib.h>

enum {
    /* Enough to finish before the next resize in the same direction can fall due. */
    SLOTS_PER_CHANGE_GROWING = 4,
    SLOTS_PER_CHANGE_SHRINKING = 8,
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

struct place table_locate_in_next_slots(const struct table *table, struct slice key) {
    return slots_place(table->next_slots, hash_key(&table->next_slots->hash, key));
}

static void start(struct table *table, size_t count) {
    assert(!table_is_resizing(table) && table->emptied == 0);
    table->next_slots = calloc(1, sizeof *table->next_slots);
    if (!table->next_slots || !slots_init(table, table->next_slots, count)) {
        drop_next_slots(table);
        return;
    }
    table->resizes += count != table->slots.count;
    table->warmed_bytes = table->next_slots->heads.size <= WARMED_AT_ONCE ? table->next_slots->heads.size : 0;
}

static void start_if_due(struct table *table, unsigned chain_length) {
    size_t slots = table->slots.count;
    if (table->count > slots)
        start(table, slots * 2);
    else if (table->count < slots / 4 && slots > TABLE_MIN_SLOTS)
        start(table, MAX(slots / 4, TABLE_MIN_SLOTS));
    else if (chain_length > TABLE_CHAIN_LIMIT)
        start(table, slots);
}

static void finish(struct table *table) {
    array_release(&table->slots.heads, table->array_heap);
    table->slots = *table->next_slots;
    array_prefer_huge_pages(&table->slots.heads);
    drop_next_slots(table);
    table->emptied = 0;
    start_if_due(table, 0);
}

/* One small page to a step, which puts thousands of changes between two huge ones. */
static void warm_step(struct table *table) {
    ((volatile char *)table->next_slots->heads.data)[table->warmed_bytes] = 0;
    table->warmed_bytes += PAGE_BYTES;
}

/* Moves the first node of each of `count` chains, and leaves in `firsts` the chains that go on. Each stage
 * runs over all of them, so that their cache misses overlap. */
static size_t move_firsts(struct table *table, uint32_t *firsts, size_t count) {
    struct place places[TABLE_SLOTS_PER_STEP];
    for (size_t i = 0; i < count; i++) {
        const char *record = table_record(table, firsts[i]);
        prefetch(record);
        prefetch(record + 24);
        prefetch(table_node(table, table_node(table, firsts[i])->next));
    }
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = hash_key(&table->next_slots->hash, record_key(table_record(table, firsts[i])));
        places[i] = slots_place(table->next_slots, hash);
        prefetch(places[i].head);
    }
    size_t going_on = 0;
    for (size_t i = 0; i < count; i++) {
        struct node *node = table_node(table, firsts[i]);
        uint32_t next = node->next;
        node->next = *places[i].head;
        node->tag = places[i].tag;
        *places[i].head = firsts[i];
        firsts[going_on] = next;
        going_on += next != 0;
    }
    table->keys_moved += count;
    return going_on;
}

void resize_step(struct table *table) {
    assert(table_is_resizing(table) && table->emptied < table->slots.count);
    if (table->warmed_bytes < table->next_slots->heads.size) {
        warm_step(table);
        return;
    }
    const uint32_t *heads = table->slots.heads.data;
    uint32_t firsts[TABLE_SLOTS_PER_STEP] = {0};
    size_t count = 0, end = MIN(table->emptied + TABLE_SLOTS_PER_STEP, table->slots.count);
    for (size_t slot = table->emptied; slot < end; slot++) {
        prefetch(table_node(table, heads[slot]));
        firsts[count] = heads[slot];
        count += heads[slot] != 0;
    }
    while (count > 0) count = move_firsts(table, firsts, count);
    table->emptied = end;
    table->layout++;
    if (end == table->slots.count) finish(table);
}

void resize_after_change(struct table *table, unsigned chain_length) {
    if (LIKELY(!table_is_resizing(table))) {
        start_if_due(table, chain_length);
        if (LIKELY(!table_is_resizing(table))) return;
        table->slots_due = TABLE_SLOTS_PER_STEP; /* a small table is done at once */
    }
    bool growing = table->next_slots->count > table->slots.count;
    table->slots_due += growing ? SLOTS_PER_CHANGE_GROWING : SLOTS_PER_CHANGE_SHRINKING;
    if (table->slots_due < TABLE_SLOTS_PER_STEP) return;
    table->slots_due = 0;
    resize_step(table);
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
