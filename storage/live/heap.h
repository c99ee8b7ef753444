/* The allocator for live tables' records, and for the parts of large collections.
 *
 * A slab is a run of pages that holds blocks of one size, with no header on any of them. Sizes are four
 * bytes apart up to 128, then sixteen to each doubling: little is wasted, and a value that grows by appends
 * moves only O(log n) times. A size's slabs grow with its use, up to one huge page. A large block is a
 * slab to itself.
 *
 * Scattered frees leave holes. A compaction marks some slabs as draining; the owner of the blocks then
 * moves each one that lies in such a slab, and the emptied slabs go back to the system. */
#pragma once

#include <stdint.h>
#include <string.h>

#include "storage/live/pool.h"

/* A slab's number, then an offset divided by HEAP_GRAIN. Zero is no block. */
typedef uint64_t heap_ref;

enum {
    HEAP_GRAIN = 4,
    HEAP_OFFSET_BITS = 19,
    HEAP_REF_BITS = 39,
    HEAP_CLASSES = 209,
};

#define HEAP_LARGEST_SHARED (256 * KIB)

struct slab {
    struct page_run pages; /* none while the number is unused */
    uint32_t size;         /* of those that it still has */
    uint32_t block_size;
    uint32_t top;            /* no block above this offset was ever handed out */
    uint32_t live;           /* blocks in use */
    uint32_t first_hole;     /* an offset plus one, or zero; each hole holds the next in the same form */
    uint32_t previous, next; /* among its class's slabs with room; `next` also makes the heap's two chains */
    bool draining, pinned;
};

/* Must not move once initialized. */
struct heap {
    struct slab *slabs;
    uint32_t slab_count, slab_capacity;
    uint32_t first_unused;
    uint32_t first_to_unmap; /* large slabs that are freed, and go back to the system in steps */
    struct heap_class {
        uint32_t first_with_room;
        uint32_t grains; /* the size of all its slabs, divided by MAPPING_GRAIN */
    } classes[HEAP_CLASSES];
    struct pool pool;
    size_t used;              /* bytes in live blocks */
    size_t touched;           /* those, and the holes between them */
    size_t grown;             /* what has been added to `touched` since the owner last zeroed this */
    size_t irreducible_holes; /* what the last compaction could not win back */
    uint32_t first_empty;     /* no shared slab with a lower number is empty */
    bool frugal;              /* never make memory resident before it is needed */
};

void heap_init(struct heap *heap);
void heap_deinit(struct heap *heap);

/* The size of the block that a request for `size` bytes gets. */
static inline size_t heap_block_size(size_t size) {
    if (size <= 128) return round_up(size, HEAP_GRAIN);
    return round_up(size, (size_t)1 << (63 - __builtin_clzll(size - 1) - 4));
}

/* Zero when memory has run out. `size` is not zero, and below 4 GiB. */
heap_ref heap_allocate(struct heap *heap, size_t size);
void heap_free(struct heap *heap, heap_ref block);

static inline struct slab *heap_slab(const struct heap *heap, heap_ref block) {
    return &heap->slabs[block >> HEAP_OFFSET_BITS];
}

static inline char *heap_address(const struct heap *heap, heap_ref block) {
    return heap_slab(heap, block)->pages.start + (block & ((1U << HEAP_OFFSET_BITS) - 1)) * HEAP_GRAIN;
}

/* Keeps a large block's bytes as they are, even once it is freed, so that another thread can read them. */
void heap_pin(struct heap *heap, heap_ref large_block);
void heap_unpin(struct heap *heap, heap_ref large_block);

/* Whether `block` can be rewritten in place to hold `size` bytes. */
static inline bool heap_can_reuse(const struct heap *heap, heap_ref block, size_t size) {
    const struct slab *slab = heap_slab(heap, block);
    return slab->block_size == heap_block_size(size) && !slab->pinned;
}

/* The same for a large block alone, but more leniently, since its copy would be slow. */
static inline bool heap_can_keep_large(const struct heap *heap, heap_ref block, size_t size) {
    const struct slab *slab = heap_slab(heap, block);
    return size > HEAP_LARGEST_SHARED && size <= slab->block_size && slab->block_size - size <= size / 8 &&
           !slab->pinned;
}

/* Makes a block that is too small hold `size` bytes, without copying it. Its address may change. False unless
 * it is large, not pinned, and a mapping that the system can lengthen. */
bool heap_enlarge(struct heap *heap, heap_ref block, size_t size);

/* Gives a bounded amount of empty memory back to the system. False when there was none. */
bool heap_trim(struct heap *heap);

/* Among blocks of `used` bytes, holes up to this size are left alone. */
static inline size_t heap_hole_allowance(size_t used) {
    return used / 32 + MIN(used, 128 * KIB);
}

static inline bool heap_wants_compaction(const struct heap *heap) {
    return heap->touched - heap->used > heap->irreducible_holes + heap_hole_allowance(heap->used) + 16 * KIB;
}

/* False when no slab is worth draining, in which case no compaction has begun. */
bool heap_begin_compaction(struct heap *heap);
void heap_end_compaction(struct heap *heap);

/* A copy of a block that is in a draining slab, which the caller then frees. Zero if it may stay, or must. */
static inline heap_ref heap_copy_if_draining(struct heap *heap, heap_ref block) {
    if (LIKELY(!heap_slab(heap, block)->draining)) return 0;
    size_t size = heap_slab(heap, block)->block_size;
    heap_ref copy = heap_allocate(heap, size);
    if (copy) memcpy(heap_address(heap, copy), heap_address(heap, block), size);
    return copy;
}

/* Both steps. Returns where the block is now. */
static inline heap_ref heap_compact_block(struct heap *heap, heap_ref block) {
    heap_ref copy = heap_copy_if_draining(heap, block);
    if (!copy) return block;
    heap_free(heap, block);
    return copy;
}
