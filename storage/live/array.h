/* A resizable array whose new bytes are zero; all zeros is an empty one.
 *
 * Given a heap, a small array is one of its blocks. A million of them then cost no mappings, and compaction
 * can close the holes that they leave. Any other is a region. */
#pragma once

#include "storage/live/heap.h"

struct array {
    void *data;
    size_t size;
    heap_ref block; /* 0 for a region */
};

/* `heap` may be NULL, and is the same at each call. On failure the array is unchanged. */
bool array_resize(struct array *array, struct heap *heap, size_t size);
void array_release(struct array *array, struct heap *heap);

/* Moves it if compaction wants its block. */
void array_compact(struct array *array, struct heap *heap);

/* A bounded step of shrinking a large one that is no longer needed. False once it is small. */
bool array_dismantle_step(struct array *array);

static inline void array_prefer_huge_pages(const struct array *array) {
    region_prefer_huge_pages(&(struct region){array->data, array->size});
}

static inline size_t array_bytes_in_heap(const struct array *array) {
    return array->block ? heap_block_size(array->size) : 0;
}
