#include "storage/live/heap.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "storage/live/poison.h"

#define MAX_SLABS (1U << (HEAP_REF_BITS - HEAP_OFFSET_BITS))
#define UNMAPPED_PER_STEP (4 * MIB)

#define NONE_EMPTY UINT32_MAX

void heap_init(struct heap *heap) {
    *heap = (struct heap){.first_empty = NONE_EMPTY};
    pool_init(&heap->pool);
}

static bool is_large(const struct slab *slab) {
    return slab->block_size > HEAP_LARGEST_SHARED;
}

static size_t class_index(size_t block_size) {
    if (block_size <= 128) return block_size / HEAP_GRAIN;
    unsigned doubling = 63 - (unsigned)__builtin_clzll(block_size - 1);
    return (size_t)(doubling - 6) * 16 + (block_size >> (doubling - 4));
}

static struct heap_class *class_of(struct heap *heap, const struct slab *slab) {
    return &heap->classes[class_index(slab->block_size)];
}

static bool has_room(const struct slab *slab) {
    return slab->first_hole != 0 || slab->top + slab->block_size <= slab->size;
}

static size_t live_bytes(const struct slab *slab) {
    size_t bytes = (size_t)slab->live * slab->block_size;
    assert(bytes <= slab->top); /* checked here and not in heap_free, which an overwrite may call */
    return bytes;
}

/* A shared slab is listed exactly when it has room and is not draining. Slab 0 is never used, and
 * absorbs the writes to a missing neighbour. */
static void list_slab(struct heap *heap, uint32_t number) {
    struct slab *slab = &heap->slabs[number];
    struct heap_class *class = class_of(heap, slab);
    slab->previous = 0;
    slab->next = class->first_with_room;
    heap->slabs[slab->next].previous = number;
    class->first_with_room = number;
}

static void unlist_slab(struct heap *heap, const struct slab *slab) {
    heap->slabs[slab->next].previous = slab->previous;
    if (slab->previous)
        heap->slabs[slab->previous].next = slab->next;
    else
        class_of(heap, slab)->first_with_room = slab->next;
}

static uint32_t take_number(struct heap *heap) {
    uint32_t number = heap->first_unused;
    if (number) {
        heap->first_unused = heap->slabs[number].next;
        return number;
    }
    if (heap->slab_count == heap->slab_capacity) {
        uint32_t capacity = MAX(heap->slab_capacity * 2, 8);
        struct slab *grown = capacity <= MAX_SLABS ? realloc(heap->slabs, capacity * sizeof *grown) : NULL;
        if (!grown) return 0;
        heap->slabs = grown;
        heap->slab_capacity = capacity;
    }
    if (heap->slab_count == 0) heap->slabs[heap->slab_count++] = (struct slab){0};
    return heap->slab_count++;
}

static void return_number(struct heap *heap, uint32_t number) {
    heap->slabs[number] = (struct slab){.next = heap->first_unused};
    heap->first_unused = number;
}

/* Takes over the pages, which may be none. Zero when memory has run out. */
static uint32_t add_slab(struct heap *heap, struct page_run pages, size_t size, size_t block_size) {
    if (!pages.start) return 0;
    uint32_t number = take_number(heap);
    if (number)
        heap->slabs[number] =
            (struct slab){.pages = pages, .size = (uint32_t)size, .block_size = (uint32_t)block_size};
    else
        pool_give_back(&heap->pool, pages, 0, size);
    return number;
}

static void unmap_shared(struct heap *heap, uint32_t number) {
    struct slab *slab = &heap->slabs[number];
    assert(slab->live == 0);
    assert(slab->top <= heap->touched && slab->size / MAPPING_GRAIN <= class_of(heap, slab)->grains);
    class_of(heap, slab)->grains -= (uint32_t)(slab->size / MAPPING_GRAIN);
    heap->touched -= slab->top;
    unpoison(slab->pages.start, slab->top);
    pool_give_back(&heap->pool, slab->pages, 0, slab->size);
    return_number(heap, number);
}

/* Gives back the tail of the large block that was freed last. */
static void unmap_large_step(struct heap *heap) {
    uint32_t number = heap->first_to_unmap;
    struct slab *slab = &heap->slabs[number];
    assert(is_large(slab) && slab->live == 0 && !slab->pinned);
    size_t kept = (slab->size - 1) / UNMAPPED_PER_STEP * UNMAPPED_PER_STEP;
    pool_give_back(&heap->pool, slab->pages, kept, slab->size);
    slab->size = (uint32_t)kept;
    if (kept > 0) return;
    heap->first_to_unmap = slab->next;
    return_number(heap, number);
}

/* Frees must keep pace with allocations even when the server never has a moment to spare. */
static void unmap_large_for(struct heap *heap, size_t wanted) {
    for (size_t freed = 0; heap->first_to_unmap && freed < 2 * wanted; freed += UNMAPPED_PER_STEP)
        unmap_large_step(heap);
}

static void count_large_growth(struct heap *heap, size_t bytes) {
    heap->used += bytes;
    heap->touched += bytes;
    heap->grown += bytes;
}

static heap_ref allocate_large(struct heap *heap, size_t block_size) {
    assert(block_size <= UINT32_MAX);
    unmap_large_for(heap, block_size);
    uint32_t number = add_slab(heap, pool_take(&heap->pool, block_size), block_size, block_size);
    if (!number) return 0;
    heap->slabs[number].live = 1;
    count_large_growth(heap, block_size);
    return (heap_ref)number << HEAP_OFFSET_BITS;
}

bool heap_enlarge(struct heap *heap, heap_ref block, size_t size) {
    struct slab *slab = heap_slab(heap, block);
    size_t block_size = heap_block_size(size);
    if (!is_large(slab) || slab->pinned || block_size <= slab->block_size) return false;
    assert(block_size <= UINT32_MAX);
    unmap_large_for(heap, block_size - slab->block_size);
    if (!pool_lengthen(&slab->pages, slab->size, block_size)) return false;
    count_large_growth(heap, block_size - slab->block_size);
    slab->size = slab->block_size = (uint32_t)block_size;
    return true;
}

static void unmap_large_if_unused(struct heap *heap, uint32_t number) {
    struct slab *slab = &heap->slabs[number];
    if (slab->live || slab->pinned) return;
    slab->next = heap->first_to_unmap;
    heap->first_to_unmap = number;
    unmap_large_step(heap);
}

static void free_large(struct heap *heap, uint32_t number) {
    struct slab *slab = &heap->slabs[number];
    assert(slab->live == 1);
    assert(slab->block_size <= heap->used);
    slab->live = 0;
    heap->used -= slab->block_size;
    heap->touched -= slab->block_size;
    unmap_large_if_unused(heap, number);
}

void heap_pin(struct heap *heap, heap_ref large_block) {
    struct slab *slab = heap_slab(heap, large_block);
    assert(is_large(slab) && slab->live == 1);
    assert(!slab->pinned); /* pins are not counted */
    slab->pinned = true;
}

void heap_unpin(struct heap *heap, heap_ref large_block) {
    struct slab *slab = heap_slab(heap, large_block);
    assert(slab->pinned);
    slab->pinned = false;
    unmap_large_if_unused(heap, (uint32_t)(large_block >> HEAP_OFFSET_BITS));
}

/* A class grows by a quarter at a time. So a rare size takes little address space, and a huge page, which is
 * resident as a whole, comes only once it is a small part of its class. */
static uint32_t open_slab(struct heap *heap, size_t block_size) {
    struct heap_class *class = &heap->classes[class_index(block_size)];
    size_t blocks = MAX(class->grains * MAPPING_GRAIN / 4 / block_size, 1);
    size_t size = MIN(round_up(blocks * block_size, MAPPING_GRAIN), HUGE_PAGE_BYTES);
    struct page_run pages =
        size == HUGE_PAGE_BYTES ? pool_take_huge_page(&heap->pool) : pool_take(&heap->pool, size);
    uint32_t number = add_slab(heap, pages, size, block_size);
    if (!number) return 0;
    madvise(pages.start, size, size == HUGE_PAGE_BYTES && !heap->frugal ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    class->grains += (uint32_t)(size / MAPPING_GRAIN);
    list_slab(heap, number);
    return number;
}

heap_ref heap_allocate(struct heap *heap, size_t size) {
    size_t block_size = heap_block_size(size);
    if (UNLIKELY(block_size > HEAP_LARGEST_SHARED)) return allocate_large(heap, block_size);
    uint32_t number = heap->classes[class_index(block_size)].first_with_room;
    if (UNLIKELY(!number)) number = open_slab(heap, block_size);
    if (UNLIKELY(!number)) return 0;

    struct slab *slab = &heap->slabs[number];
    uint32_t offset;
    if (slab->first_hole) {
        offset = slab->first_hole - 1;
        unpoison(slab->pages.start + offset, block_size);
        memcpy(&slab->first_hole, slab->pages.start + offset, sizeof slab->first_hole);
        prefetch(slab->pages.start + slab->first_hole);
    } else {
        offset = slab->top;
        unpoison(slab->pages.start + offset, block_size);
        slab->top += (uint32_t)block_size;
        heap->touched += block_size;
        heap->grown += block_size;
        /* Now that all of it is resident, the kernel may merge it into a huge page at its leisure. */
        if (UNLIKELY(!has_room(slab)) && slab->size == HUGE_PAGE_BYTES)
            madvise(slab->pages.start, HUGE_PAGE_BYTES, MADV_HUGEPAGE);
    }
    if (!has_room(slab)) unlist_slab(heap, slab);
    slab->live++;
    heap->used += block_size;
    return (heap_ref)number << HEAP_OFFSET_BITS | offset / HEAP_GRAIN;
}

void heap_free(struct heap *heap, heap_ref block) {
    uint32_t number = (uint32_t)(block >> HEAP_OFFSET_BITS);
    struct slab *slab = &heap->slabs[number];
    if (UNLIKELY(is_large(slab))) {
        free_large(heap, number);
        return;
    }
    if (!has_room(slab) && !slab->draining) list_slab(heap, number);
    char *address = heap_address(heap, block);
    memcpy(address, &slab->first_hole, sizeof slab->first_hole);
    poison(address, slab->block_size);
    slab->first_hole = (uint32_t)(address - slab->pages.start) + 1;
    heap->used -= slab->block_size;
    if (--slab->live > 0) return;

    /* An emptied slab waits for heap_trim, or a key that comes and goes would map and unmap each time. */
    if (slab->draining)
        unmap_shared(heap, number);
    else
        heap->first_empty = MIN(heap->first_empty, number);
}

bool heap_trim(struct heap *heap) {
    assert(heap->used <= heap->touched);
    heap->irreducible_holes = MIN(heap->irreducible_holes, heap->touched - heap->used);
    if (heap->first_to_unmap) {
        unmap_large_step(heap);
        return true;
    }
    while (heap->first_empty < heap->slab_count) {
        uint32_t number = heap->first_empty++;
        struct slab *slab = &heap->slabs[number];
        if (!slab->pages.start || slab->live > 0 || is_large(slab)) continue;
        if (!slab->draining) unlist_slab(heap, slab);
        unmap_shared(heap, number);
        return true;
    }
    heap->first_empty = NONE_EMPTY;
    return false;
}

static bool can_drain(const struct slab *slab) {
    return slab->pages.start && !is_large(slab) && !slab->draining && slab->first_hole != 0;
}

static void drain(struct heap *heap, struct slab *slab) {
    unlist_slab(heap, slab);
    slab->draining = true;
}

/* Drains slabs, sparsest first, for as long as the other holes of their class can take their blocks. */
static size_t drain_into_holes(struct heap *heap) {
    size_t holes[HEAP_CLASSES] = {0}, drained = 0;
    struct slab *first = heap->slabs, *end = first + heap->slab_count;
    for (struct slab *s = first; s < end; s++)
        if (can_drain(s)) holes[class_index(s->block_size)] += s->top - live_bytes(s);
    for (size_t quarters = 1; quarters <= 4; quarters++) {
        for (struct slab *s = first; s < end; s++) {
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

/* A class with under a slab's worth of holes sheds them only by moving to a fresh slab. Both copies
 * are resident until the pass ends, so one pass takes on only so much. */
static size_t drain_into_fresh_slabs(struct heap *heap) {
    size_t budget = heap_hole_allowance(heap->used), moving = 0, drained = 0;
    for (uint32_t number = 1; number < heap->slab_count && moving <= budget; number++) {
        struct slab *slab = &heap->slabs[number];
        if (!can_drain(slab) || slab->top - live_bytes(slab) < MAX(slab->top / 8, 2 * PAGE_BYTES)) continue;
        moving += live_bytes(slab);
        drain(heap, slab);
        drained++;
    }
    return drained;
}

bool heap_begin_compaction(struct heap *heap) {
    if (drain_into_holes(heap) > 0 || drain_into_fresh_slabs(heap) > 0) return true;
    heap->irreducible_holes = heap->touched - heap->used;
    return false;
}

void heap_end_compaction(struct heap *heap) {
    for (uint32_t number = 1; number < heap->slab_count; number++) {
        struct slab *slab = &heap->slabs[number];
        if (!slab->draining) continue;
        assert(has_room(slab)); /* it had holes, and nothing is allocated from a draining slab */
        slab->draining = false;
        list_slab(heap, number);
        /* Blocks stayed behind for want of memory. Trying again at once would fail the same way. */
        if (slab->live > 0) heap->irreducible_holes = heap->touched - heap->used;
    }
}

void heap_deinit(struct heap *heap) {
    for (uint32_t number = 1; number < heap->slab_count; number++) {
        const struct slab *slab = &heap->slabs[number];
        if (!slab->pages.start) continue;
        assert(!slab->pinned);
        unpoison(slab->pages.start, slab->top);
        pool_give_back(&heap->pool, slab->pages, 0, slab->size);
    }
    assert(heap->pool.own_mappings == 0 && list_is_empty(&heap->pool.arenas));
    free(heap->slabs);
}
