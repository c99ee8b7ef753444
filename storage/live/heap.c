#include "storage/live/heap.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "storage/live/poison.h"

#define MAX_SEGMENTS (1U << (HEAP_REF_BITS - HEAP_OFFSET_BITS))
#define UNMAPPED_PER_STEP (4 * MIB)

#define NONE_EMPTY UINT32_MAX

void heap_init(struct heap *heap) {
    *heap = (struct heap){.first_empty = NONE_EMPTY};
    pool_init(&heap->pool);
}

static bool is_large(const struct segment *segment) {
    return segment->block_size > HEAP_LARGEST_SHARED;
}

static size_t class_index(size_t block_size) {
    if (block_size <= 128) return block_size / HEAP_GRAIN;
    unsigned doubling = 63 - (unsigned)__builtin_clzll(block_size - 1);
    return (size_t)(doubling - 6) * 16 + (block_size >> (doubling - 4));
}

static struct heap_class *class_of(struct heap *heap, const struct segment *segment) {
    return &heap->classes[class_index(segment->block_size)];
}

static bool has_room(const struct segment *segment) {
    return segment->first_hole != 0 || segment->top + segment->block_size <= segment->size;
}

static size_t live_bytes(const struct segment *segment) {
    return (size_t)segment->live * segment->block_size;
}

/* A shared segment is listed exactly when it has room and is not draining. Segment 0 is never used, and
 * absorbs the writes to a missing neighbour. */
static void list_segment(struct heap *heap, uint32_t number) {
    struct segment *segment = &heap->segments[number];
    struct heap_class *class = class_of(heap, segment);
    segment->previous = 0;
    segment->next = class->first_with_room;
    heap->segments[segment->next].previous = number;
    class->first_with_room = number;
}

static void unlist_segment(struct heap *heap, const struct segment *segment) {
    heap->segments[segment->next].previous = segment->previous;
    if (segment->previous)
        heap->segments[segment->previous].next = segment->next;
    else
        class_of(heap, segment)->first_with_room = segment->next;
}

static uint32_t take_number(struct heap *heap) {
    uint32_t number = heap->first_unused;
    if (number) {
        heap->first_unused = heap->segments[number].next;
        return number;
    }
    if (heap->segment_count == heap->segment_capacity) {
        uint32_t capacity = MAX(heap->segment_capacity * 2, 8);
        struct segment *grown =
            capacity <= MAX_SEGMENTS ? realloc(heap->segments, capacity * sizeof *grown) : NULL;
        if (!grown) return 0;
        heap->segments = grown;
        heap->segment_capacity = capacity;
    }
    if (heap->segment_count == 0) heap->segments[heap->segment_count++] = (struct segment){0};
    return heap->segment_count++;
}

static void return_number(struct heap *heap, uint32_t number) {
    heap->segments[number] = (struct segment){.next = heap->first_unused};
    heap->first_unused = number;
}

/* Takes over the pages, which may be none. Zero when memory has run out. */
static uint32_t add_segment(struct heap *heap, struct page_run pages, size_t size, size_t block_size) {
    if (!pages.base) return 0;
    uint32_t number = take_number(heap);
    if (number)
        heap->segments[number] =
            (struct segment){.pages = pages, .size = (uint32_t)size, .block_size = (uint32_t)block_size};
    else
        pool_give_back(&heap->pool, pages, 0, size);
    return number;
}

static void unmap_shared(struct heap *heap, uint32_t number) {
    struct segment *segment = &heap->segments[number];
    class_of(heap, segment)->grains -= (uint32_t)(segment->size / MAPPING_GRAIN);
    heap->touched -= segment->top;
    unpoison(segment->pages.base, segment->top);
    pool_give_back(&heap->pool, segment->pages, 0, segment->size);
    return_number(heap, number);
}

/* Gives back the tail of the large block that was freed last. */
static void bury_step(struct heap *heap) {
    uint32_t number = heap->first_dying;
    struct segment *segment = &heap->segments[number];
    size_t kept = (segment->size - 1) / UNMAPPED_PER_STEP * UNMAPPED_PER_STEP;
    pool_give_back(&heap->pool, segment->pages, kept, segment->size);
    segment->size = (uint32_t)kept;
    if (kept > 0) return;
    heap->first_dying = segment->next;
    return_number(heap, number);
}

static heap_ref allocate_large(struct heap *heap, size_t block_size) {
    /* Frees must keep pace with allocations even when the server never has a moment to spare. */
    for (size_t freed = 0; heap->first_dying && freed < 2 * block_size; freed += UNMAPPED_PER_STEP)
        bury_step(heap);
    uint32_t number = add_segment(heap, pool_take(&heap->pool, block_size), block_size, block_size);
    if (!number) return 0;
    heap->segments[number].live = 1;
    heap->used += block_size;
    heap->touched += block_size;
    heap->grown += block_size;
    return (heap_ref)number << HEAP_OFFSET_BITS;
}

static void bury_if_unused(struct heap *heap, uint32_t number) {
    struct segment *segment = &heap->segments[number];
    if (segment->live || segment->pinned) return;
    segment->next = heap->first_dying;
    heap->first_dying = number;
    bury_step(heap);
}

static void free_large(struct heap *heap, uint32_t number) {
    struct segment *segment = &heap->segments[number];
    segment->live = 0;
    heap->used -= segment->block_size;
    heap->touched -= segment->block_size;
    bury_if_unused(heap, number);
}

void heap_unpin(struct heap *heap, heap_ref large_block) {
    heap_segment(heap, large_block)->pinned = false;
    bury_if_unused(heap, (uint32_t)(large_block >> HEAP_OFFSET_BITS));
}

/* A class grows by a quarter at a time. So a rare size takes little address space, and a huge page, which is
 * resident as a whole, comes only once it is a small part of its class. */
static uint32_t open_segment(struct heap *heap, size_t block_size) {
    struct heap_class *class = &heap->classes[class_index(block_size)];
    size_t blocks = MAX(class->grains * MAPPING_GRAIN / 4 / block_size, 1);
    size_t size = MIN(round_up(blocks * block_size, MAPPING_GRAIN), HUGE_PAGE_BYTES);
    struct page_run pages =
        size == HUGE_PAGE_BYTES ? pool_take_huge_page(&heap->pool) : pool_take(&heap->pool, size);
    uint32_t number = add_segment(heap, pages, size, block_size);
    if (!number) return 0;
    madvise(pages.base, size, size == HUGE_PAGE_BYTES && !heap->frugal ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    class->grains += (uint32_t)(size / MAPPING_GRAIN);
    list_segment(heap, number);
    return number;
}

heap_ref heap_allocate(struct heap *heap, size_t size) {
    size_t block_size = heap_block_size(size);
    if (UNLIKELY(block_size > HEAP_LARGEST_SHARED)) return allocate_large(heap, block_size);
    uint32_t number = heap->classes[class_index(block_size)].first_with_room;
    if (UNLIKELY(!number)) number = open_segment(heap, block_size);
    if (UNLIKELY(!number)) return 0;

    struct segment *segment = &heap->segments[number];
    uint32_t offset;
    if (segment->first_hole) {
        offset = segment->first_hole - 1;
        unpoison(segment->pages.base + offset, block_size);
        memcpy(&segment->first_hole, segment->pages.base + offset, sizeof segment->first_hole);
        prefetch(segment->pages.base + segment->first_hole);
    } else {
        offset = segment->top;
        unpoison(segment->pages.base + offset, block_size);
        segment->top += (uint32_t)block_size;
        heap->touched += block_size;
        heap->grown += block_size;
        /* Now that all of it is resident, the kernel may merge it into a huge page at its leisure. */
        if (UNLIKELY(!has_room(segment)) && segment->size == HUGE_PAGE_BYTES)
            madvise(segment->pages.base, HUGE_PAGE_BYTES, MADV_HUGEPAGE);
    }
    if (!has_room(segment)) unlist_segment(heap, segment);
    segment->live++;
    heap->used += block_size;
    return (heap_ref)number << HEAP_OFFSET_BITS | offset / HEAP_GRAIN;
}

void heap_free(struct heap *heap, heap_ref block) {
    uint32_t number = (uint32_t)(block >> HEAP_OFFSET_BITS);
    struct segment *segment = &heap->segments[number];
    if (UNLIKELY(is_large(segment))) {
        free_large(heap, number);
        return;
    }
    if (!has_room(segment) && !segment->draining) list_segment(heap, number);
    char *address = heap_address(heap, block);
    memcpy(address, &segment->first_hole, sizeof segment->first_hole);
    poison(address, segment->block_size);
    segment->first_hole = (uint32_t)(address - segment->pages.base) + 1;
    heap->used -= segment->block_size;
    if (--segment->live > 0) return;

    /* An emptied segment waits for heap_trim, or a key that comes and goes would map and unmap each time. */
    if (segment->draining)
        unmap_shared(heap, number);
    else
        heap->first_empty = MIN(heap->first_empty, number);
}

bool heap_trim(struct heap *heap) {
    heap->settled_holes = MIN(heap->settled_holes, heap->touched - heap->used);
    if (heap->first_dying) {
        bury_step(heap);
        return true;
    }
    while (heap->first_empty < heap->segment_count) {
        uint32_t number = heap->first_empty++;
        struct segment *segment = &heap->segments[number];
        if (!segment->pages.base || segment->live > 0 || is_large(segment)) continue;
        if (!segment->draining) unlist_segment(heap, segment);
        unmap_shared(heap, number);
        return true;
    }
    heap->first_empty = NONE_EMPTY;
    return false;
}

static bool can_drain(const struct segment *segment) {
    return segment->pages.base && !is_large(segment) && !segment->draining && segment->first_hole != 0;
}

static void drain(struct heap *heap, struct segment *segment) {
    unlist_segment(heap, segment);
    segment->draining = true;
}

/* Drains segments, sparsest first, for as long as the other holes of their class can take their blocks. */
static size_t drain_into_holes(struct heap *heap) {
    size_t holes[HEAP_CLASSES] = {0}, drained = 0;
    struct segment *first = heap->segments, *end = first + heap->segment_count;
    for (struct segment *s = first; s < end; s++)
        if (can_drain(s)) holes[class_index(s->block_size)] += s->top - live_bytes(s);
    for (size_t quarters = 1; quarters <= 4; quarters++) {
        for (struct segment *s = first; s < end; s++) {
            if (!can_drain(s) || live_bytes(s) * 4 > s->top * quarters) continue;
            size_t *room = &holes[class_index(s->block_size)];
            if (*room < s->top) continue;
            *room -= s->top; /* its own holes go, and its blocks fill as many again as it holds */
            drain(heap, s);
            drained++;
        }
    }
    return drained;
}

/* A class with under a segment's worth of holes sheds them only by moving to a fresh segment. Both copies
 * are resident until the pass ends, so one pass takes on only so much. */
static size_t drain_into_fresh_segments(struct heap *heap) {
    size_t budget = heap_hole_allowance(heap->used), moving = 0, drained = 0;
    for (uint32_t number = 1; number < heap->segment_count && moving <= budget; number++) {
        struct segment *segment = &heap->segments[number];
        if (!can_drain(segment) || segment->top - live_bytes(segment) < MAX(segment->top / 8, 2 * PAGE_BYTES))
            continue;
        moving += live_bytes(segment);
        drain(heap, segment);
        drained++;
    }
    return drained;
}

bool heap_begin_compaction(struct heap *heap) {
    if (drain_into_holes(heap) > 0 || drain_into_fresh_segments(heap) > 0) return true;
    heap->settled_holes = heap->touched - heap->used;
    return false;
}

void heap_end_compaction(struct heap *heap) {
    for (uint32_t number = 1; number < heap->segment_count; number++) {
        struct segment *segment = &heap->segments[number];
        if (!segment->draining) continue;
        segment->draining = false;
        list_segment(heap, number);
        /* Blocks stayed behind for want of memory. Trying again at once would fail the same way. */
        if (segment->live > 0) heap->settled_holes = heap->touched - heap->used;
    }
}

void heap_deinit(struct heap *heap) {
    for (uint32_t number = 1; number < heap->segment_count; number++) {
        const struct segment *segment = &heap->segments[number];
        if (!segment->pages.base) continue;
        unpoison(segment->pages.base, segment->top);
        pool_give_back(&heap->pool, segment->pages, 0, segment->size);
    }
    free(heap->segments);
}
