#include "storage/live/array.h"

#include "common/bytes.h"

static bool resize_region(struct array *array, size_t size) {
    struct region region = {array->data, array->size};
    if (!region_resize(&region, size)) return false;
    *array = (struct array){region.data, region.size};
    return true;
}

static bool take_block(struct array *array, struct heap *heap, size_t size) {
    heap_ref block = heap_allocate(heap, size);
    if (!block) return false;
    *array = (struct array){memset(heap_address(heap, block), 0, size), size, block};
    return true;
}

bool array_resize(struct array *array, struct heap *heap, size_t size) {
    bool belongs_in_heap = heap && size <= HEAP_LARGEST_SHARED;
    if (!belongs_in_heap && !array->block) return resize_region(array, size);

    struct array resized = {0};
    if (!(belongs_in_heap ? take_block(&resized, heap, size) : resize_region(&resized, size))) return false;
    store_bytes(resized.data, array->data, MIN(size, array->size));
    array_release(array, heap);
    *array = resized;
    return true;
}

void array_release(struct array *array, struct heap *heap) {
    if (array->block)
        heap_free(heap, array->block);
    else
        region_release(&(struct region){array->data, array->size});
    *array = (struct array){0};
}

void array_compact(struct array *array, struct heap *heap) {
    if (!array->block) return;
    array->block = heap_compact_block(heap, array->block);
    array->data = heap_address(heap, array->block);
}

bool array_dismantle_step(struct array *array) {
    return array->size > 2 * HUGE_PAGE_BYTES && resize_region(array, array->size - HUGE_PAGE_BYTES);
}
