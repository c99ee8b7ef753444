/* Counting a table's memory, and giving back what removals have freed. */
#include "storage/live/nodes.h"
#include "storage/live/resize.h"

enum { COMPACTED_NODES_PER_STEP = 512, COMPACTED_BYTES_PER_STEP = 64 * KIB };

static void compact_step(struct table *table) {
    struct heap *heap = &table->heap;
    uint32_t number = MIN(table->compacting, table->count);
    for (size_t seen = 0, bytes = 0;
         number && seen < COMPACTED_NODES_PER_STEP && bytes < COMPACTED_BYTES_PER_STEP; number--, seen++) {
        struct node *node = table_node(table, number);
        heap_ref old = node_block(node);
        if (!heap_segment(heap, old)->draining) continue;
        size_t size = heap_segment(heap, old)->block_size;
        heap_ref new = heap_allocate(heap, size);
        if (!new) continue;
        memcpy(heap_address(heap, new), heap_address(heap, old), size);
        node_set_block(node, new);
        heap_free(heap, old);
        bytes += size;
    }
    table->compacting = number;
    if (number == 0) heap_end_compaction(heap);
}

static bool trim_nodes(struct table *table) {
    size_t size = table->nodes.size, needed = node_bytes_for(table->count);
    if (size <= needed + MIN(needed / 2, HUGE_PAGE_BYTES)) return false;
    deadlines_shrink(&table->deadlines, table->count + 1);
    return region_resize(&table->nodes,
                         size > needed + 2 * HUGE_PAGE_BYTES ? size - 2 * HUGE_PAGE_BYTES : needed);
}

bool table_reclaim_step(struct table *table) {
    if (heap_trim(&table->heap) || trim_nodes(table)) return true;
    if (!table->compacting) {
        if (!heap_wants_compaction(&table->heap) || !heap_begin_compaction(&table->heap)) return false;
        table->compacting = table->count;
    }
    compact_step(table);
    return true;
}

bool table_upkeep(struct table *table) {
    if (!table_is_resizing(table)) return table_reclaim_step(table);
    resize_step(table);
    return true;
}

size_t table_memory(const struct table *table) {
    return sizeof *table + table->heap.used + table->count * sizeof(struct node) + table->slots.heads.size +
           table->next_slots.heads.size + table->deadlines.runs.size;
}

size_t table_memory_reserved(const struct table *table) {
    const struct heap *heap = &table->heap;
    size_t nodes = table->count * sizeof(struct node);
    size_t holes = heap_hole_allowance(heap) + MIN(heap->settled_holes, heap->used / 8);
    return sizeof *table + heap->used + holes + nodes + MIN(nodes / 8, HUGE_PAGE_BYTES) +
           resize_memory_reserved(table) + table->deadlines.runs.size;
}
