/* A table's life in the store: its making, its compaction, and its end in steps. */
#include <assert.h>
#include <stdlib.h>

#include "storage/live/resize.h"

enum { NODES_PER_STEP = 512, MOVED_BYTES_PER_STEP = 64 * KIB, FREED_BYTES_PER_STEP = 256 * KIB };

static bool init(struct table *table) {
    return resize_init(table) && table_reserve(table, 0, false);
}

bool table_init_nested(struct table *table, struct store *store) {
    *table = (struct table){.store = store, .array_heap = &store->heap};
    store->nested_tables++;
    return init(table);
}

void table_deinit(struct table *table) {
    assert(!table->capture);
    if (table->array_heap) table->store->nested_tables--;
    deadlines_deinit(&table->deadlines);
    array_release(&table->nodes, table->array_heap);
    resize_deinit(table);
}

uint32_t table_compact_step(struct table *table, size_t left, const struct move_listener *listener) {
    struct heap *heap = &table->store->heap;
    if (left == SIZE_MAX && table->array_heap) {
        array_compact(&table->nodes, heap);
        resize_compact(table);
    }
    uint32_t number = (uint32_t)MIN(left, table->count);
    for (size_t seen = 0, bytes = 0; number && seen < NODES_PER_STEP && bytes < MOVED_BYTES_PER_STEP;
         number--, seen++) {
        struct node *node = table_node(table, number);
        heap_ref old = node_block(node), new = heap_copy_if_draining(heap, old);
        if (!new) continue;
        if (listener) listener->on_move(listener->context, old, new);
        node_set_block(node, new);
        heap_free(heap, old);
        bytes += heap_slab(heap, new)->block_size;
    }
    return number;
}

bool table_free_step(struct table *table) {
    struct heap *heap = &table->store->heap;
    size_t freed = 0;
    for (size_t seen = 0; table->count > 0 && seen < NODES_PER_STEP && freed < FREED_BYTES_PER_STEP; seen++) {
        if (table->count > 8) prefetch(table_record(table, table->count - 8));
        struct tenant *held = table_held_tenant(table, table->count);
        heap_ref block = node_block(table_node(table, table->count--));
        size_t bytes = heap_slab(heap, block)->block_size + (held ? held->bytes : 0);
        heap_free(heap, block);
        if (table->tenant.is_discarded) table->store->discarded_bytes -= bytes;
        table->tenant.bytes -= bytes;
        freed += bytes;
        if (!held) continue;
        held->holder = NULL;
        store_discard(held);
    }
    return table->count > 0 || array_dismantle_step(&table->nodes) || resize_dismantle_step(table);
}

/* A table of keys. */

static struct table *table_of(struct tenant *tenant) {
    return CONTAINER_OF(tenant, struct table, tenant);
}

static size_t compact_step(struct tenant *tenant, size_t left) {
    return table_compact_step(table_of(tenant), left, NULL);
}

/* While it is in use its owner counts its arrays. From here on the store does. */
static void count_arrays(struct table *table) {
    struct tenant *tenant = &table->tenant;
    size_t outside = table_memory(table);
    store_recount(tenant, tenant->bytes - tenant->outside_bytes + outside, outside);
}

static bool free_step(struct tenant *tenant) {
    bool has_more = table_free_step(table_of(tenant));
    count_arrays(table_of(tenant));
    return has_more;
}

static void destroy(struct tenant *tenant) {
    table_deinit(table_of(tenant));
    free(table_of(tenant));
}

struct table *table_create(struct store *store) {
    static const struct tenant_type type = {compact_step, free_step, destroy};
    struct table *table = calloc(1, sizeof *table);
    if (!table) return NULL;
    table->store = store;
    if (!init(table)) {
        destroy(&table->tenant);
        return NULL;
    }
    store_add(store, &table->tenant, &type);
    return table;
}

void table_discard(struct table *table) {
    count_arrays(table);
    store_discard(&table->tenant);
}
