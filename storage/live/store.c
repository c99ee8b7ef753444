#include "storage/live/store.h"

#include <assert.h>

#include "storage/live/table.h"

enum { NODES_PER_STEP = 512, MOVED_BYTES_PER_STEP = 64 * KIB, FREED_BYTES_PER_STEP = 256 * KIB };

static struct table *table_at(struct list *link) {
    return CONTAINER_OF(link, struct table, link);
}

void store_init(struct store *store, struct random *random) {
    *store = (struct store){.random = random};
    heap_init(&store->heap);
    list_init(&store->tables);
    list_init(&store->captured);
    list_init(&store->discarded);
}

void store_deinit(struct store *store) {
    assert(list_is_empty(&store->captured));
    LIST_FOR_EACH (link, &store->tables) table_destroy(table_at(link));
    LIST_FOR_EACH (link, &store->discarded) table_destroy(table_at(link));
    heap_deinit(&store->heap);
}

/* Moves compaction on to the table after `link`, or ends it. */
static void compact_after(struct store *store, const struct list *link) {
    if (link->next == &store->tables) {
        store->compacting = NULL;
        heap_end_compaction(&store->heap);
        return;
    }
    store->compacting = table_at(link->next);
    store->compacting_node = store->compacting->count;
}

static void compact_step(struct store *store) {
    struct heap *heap = &store->heap;
    struct table *table = store->compacting;
    uint32_t number = MIN(store->compacting_node, table->count);
    for (size_t seen = 0, bytes = 0; number && seen < NODES_PER_STEP && bytes < MOVED_BYTES_PER_STEP;
         number--, seen++) {
        struct node *node = table_node(table, number);
        heap_ref old = node_block(node);
        if (!heap_slab(heap, old)->draining) continue;
        size_t size = heap_slab(heap, old)->block_size;
        heap_ref new = heap_allocate(heap, size);
        if (!new) continue;
        memcpy(heap_address(heap, new), heap_address(heap, old), size);
        node_set_block(node, new);
        heap_free(heap, old);
        bytes += size;
    }
    store->compacting_node = number;
    if (number == 0) compact_after(store, &table->link);
}

/* Frees some of a discarded table's records, then its arrays, and at last the table. */
static void free_step(struct store *store, struct table *table) {
    assert(!table->capture && table != store->compacting);
    size_t before = store->heap.used;
    for (size_t seen = 0;
         table->count > 0 && seen < NODES_PER_STEP && before - store->heap.used < FREED_BYTES_PER_STEP;
         seen++) {
        if (table->count > 8) prefetch(table_record(table, table->count - 8));
        heap_free(&store->heap, node_block(table_node(table, table->count--)));
    }
    size_t freed = before - store->heap.used;
    assert(freed <= store->discarded_records);
    store->discarded_records -= freed;
    if (table->count > 0 || table_dismantle_step(table)) return;
    table_destroy(table);
    store->heap.irreducible_holes =
        0; /* its records may be what kept the last compaction from winning more */
}

void store_discard(struct table *table) {
    struct store *store = table->store;
    if (store->compacting == table) compact_after(store, &table->link);
    list_remove(&table->link);
    list_append(table->capture ? &store->captured : &store->discarded, &table->link);
    store->discarded_records += table->record_bytes;
    /* A small table goes on the spot, so flushes in quick succession cannot pile them up. */
    if (!table->capture && table->count <= NODES_PER_STEP) free_step(store, table);
}

void store_end_capture(struct store *store) {
    LIST_FOR_EACH (link, &store->tables) table_at(link)->capture = NULL;
    LIST_FOR_EACH (link, &store->captured) table_at(link)->capture = NULL;
    while (!list_is_empty(&store->captured)) list_append(&store->discarded, list_pop(&store->captured));
}

bool store_reclaim_step(struct store *store) {
    if (heap_trim(&store->heap)) return true;
    if (!list_is_empty(&store->discarded)) {
        free_step(store, table_at(store->discarded.next));
        return true;
    }
    if (store->compacting) {
        compact_step(store);
        return true;
    }
    if (!heap_wants_compaction(&store->heap) || !heap_begin_compaction(&store->heap)) return false;
    compact_after(store, &store->tables);
    return true;
}

size_t store_memory(const struct store *store) {
    size_t bytes = store->heap.used;
    LIST_FOR_EACH (link, &store->captured) bytes += table_memory(table_at(link));
    LIST_FOR_EACH (link, &store->discarded) bytes += table_memory(table_at(link));
    return bytes;
}

size_t store_memory_reserved(const struct store *store) {
    size_t records = store->heap.used - store->discarded_records;
    return records + heap_hole_allowance(records) + MIN(store->heap.irreducible_holes, records / 8);
}
