#include "storage/live/pool.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "common/bytes.h"

enum {
    MOST_GRAINS = 4096, /* in an arena: 256 MiB */
    FEW_MAPPINGS = 512,
};

#define NO_GRAIN SIZE_MAX

/* One mapping, handed out in multiples of MAPPING_GRAIN. */
struct arena {
    struct list link;
    char *start;
    size_t grains, taken_grains;
    size_t longest_gap; /* no gap is longer */
    uint64_t taken[MOST_GRAINS / 64];
};

static size_t grains_for(size_t size) {
    return round_up(size, MAPPING_GRAIN) / MAPPING_GRAIN;
}

void pool_init(struct pool *pool) {
    *pool = (struct pool){0};
    list_init(&pool->arenas);
}

/* The start of the first gap of at least `wanted` grains. */
static size_t find_gap(struct arena *arena, size_t wanted) {
    if (wanted > arena->longest_gap) return NO_GRAIN;
    for (size_t grain = 0, gap = 0; grain < arena->grains; grain++) {
        gap = bit_is_set(arena->taken, grain) ? 0 : gap + 1;
        if (gap == wanted) return grain + 1 - wanted;
        if (arena->taken[grain / 64] == UINT64_MAX) grain |= 63;
    }
    arena->longest_gap = wanted - 1;
    return NO_GRAIN;
}

static struct arena *add_arena(struct pool *pool, size_t grains) {
    assert(grains <= MOST_GRAINS);
    struct arena *arena = malloc(sizeof *arena);
    char *start = arena ? pages_map(grains * MAPPING_GRAIN) : NULL;
    if (!start) {
        free(arena);
        return NULL;
    }
    madvise(start, grains * MAPPING_GRAIN, MADV_NOHUGEPAGE);
    *arena = (struct arena){.start = start, .grains = grains, .longest_gap = grains};
    list_append(&pool->arenas, &arena->link);
    pool->mapped_bytes += grains * MAPPING_GRAIN;
    return arena;
}

static struct page_run take_grains(struct arena *arena, size_t first, size_t count) {
    assert(first + count <= arena->grains);
    for (size_t grain = first; grain < first + count; grain++) {
        assert(!bit_is_set(arena->taken, grain));
        bit_set(arena->taken, grain);
    }
    arena->taken_grains += count;
    return (struct page_run){arena->start + first * MAPPING_GRAIN, arena};
}

static struct page_run map_alone(struct pool *pool, size_t size) {
    char *start = pages_map(size);
    if (start) pool->own_mappings++;
    return (struct page_run){.start = start};
}

struct page_run pool_take_huge_page(struct pool *pool) {
    return map_alone(pool, HUGE_PAGE_BYTES);
}

struct page_run pool_take(struct pool *pool, size_t size) {
    /* A mapping of its own is best while they are few: a limited address space then comes back with the run.
     */
    if (pool->own_mappings < FEW_MAPPINGS || size > POOL_LONGEST_RUN) return map_alone(pool, size);
    size_t wanted = grains_for(size);
    LIST_FOR_EACH (link, &pool->arenas) {
        struct arena *arena = CONTAINER_OF(link, struct arena, link);
        size_t first = find_gap(arena, wanted);
        if (first != NO_GRAIN) return take_grains(arena, first, wanted);
    }
    /* Growing by an eighth keeps the arenas few, and their unused ends small. */
    size_t runs = MIN(grains_for(pool->mapped_bytes / 8), MOST_GRAINS) / wanted;
    struct arena *arena = runs > 1 ? add_arena(pool, runs * wanted) : NULL;
    if (!arena) arena = add_arena(pool, wanted);
    return arena ? take_grains(arena, 0, wanted) : (struct page_run){0};
}

bool pool_lengthen(struct page_run *run, size_t old_size, size_t size) {
    assert(MAPPING_GRAIN <= old_size && old_size < size); /* so as a region it is a mapping too */
    struct region region = {run->start, old_size};
    if (run->arena || !region_resize(&region, size)) return false;
    run->start = region.data;
    return true;
}

void pool_give_back(struct pool *pool, struct page_run run, size_t kept, size_t size) {
    assert(kept < size && kept % MAPPING_GRAIN == 0);
    struct arena *arena = run.arena;
    char *tail = run.start + kept;
    if (!arena) {
        assert(pool->own_mappings > 0);
        pages_unmap(tail, size - kept);
        if (kept == 0) pool->own_mappings--;
        return;
    }
    size_t first = (size_t)(tail - arena->start) / MAPPING_GRAIN, count = grains_for(size - kept);
    assert(first + count <= arena->grains);
    for (size_t grain = first; grain < first + count; grain++) {
        assert(bit_is_set(arena->taken, grain));
        bit_clear(arena->taken, grain);
    }
    arena->taken_grains -= count;
    arena->longest_gap = arena->grains - arena->taken_grains;
    if (arena->taken_grains > 0) {
        madvise(tail, count * MAPPING_GRAIN, MADV_DONTNEED);
        return;
    }
    pool->mapped_bytes -= arena->grains * MAPPING_GRAIN;
    pages_unmap(arena->start, arena->grains * MAPPING_GRAIN);
    list_remove(&arena->link);
    free(arena);
}
