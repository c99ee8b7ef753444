/* Runs of pages, many to a mapping. The kernel allows a process about 65,000 mappings, so a large value
 * cannot have one to itself. Pages that are given back go to the system at once. */
#pragma once

#include "common/list.h"
#include "storage/region.h"

/* A longer run is a mapping of its own: 65,000 of those are more than a heap can address. */
#define POOL_LONGEST_RUN (32 * MIB)

struct pool {
    struct list arenas;
    size_t mapped_bytes; /* of the arenas */
    size_t own_mappings;
};

struct page_run {
    char *start;         /* NULL for none */
    struct arena *arena; /* NULL for a mapping of its own */
};

void pool_init(struct pool *pool);

/* Zeroed pages. */
struct page_run pool_take(struct pool *pool, size_t size);

/* A run that can be one huge page. Neighbouring ones count as one mapping. */
struct page_run pool_take_huge_page(struct pool *pool);

/* Lengthens a run without copying it, which may change its start. False, and nothing has changed, if it
 * shares a mapping or memory has run out. */
bool pool_lengthen(struct page_run *run, size_t old_size, size_t size);

/* Gives back a run's bytes from `kept` up to `size`. Both count from its start, and `kept` is a multiple of
 * MAPPING_GRAIN. The run ends when `kept` is zero, and a pool with no runs holds nothing. */
void pool_give_back(struct pool *pool, struct page_run run, size_t kept, size_t size);
