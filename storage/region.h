/* A resizable array whose new bytes are zero; all zeros is an empty one. Large regions are mappings of
 * their own, so resizing copies nothing and freed memory goes straight back to the system. */
#pragma once

#include <stdbool.h>

#include "common/macros.h"

#define PAGE_BYTES (4 * KIB)
#define MAPPING_GRAIN (64 * KIB) /* a multiple of every page size that Linux uses */
#define HUGE_PAGE_BYTES (2 * MIB)

struct region {
    void *data;
    size_t size;
};

/* May move `data`. On failure the region is unchanged. */
bool region_resize(struct region *region, size_t size);
void region_release(struct region *region);

/* Asks for huge pages if the region is large enough not to notice their size. */
void region_prefer_huge_pages(const struct region *region);

/* Zeroed pages that start on a huge-page boundary, or NULL. Free them with pages_unmap. */
void *pages_map(size_t size);
void pages_unmap(void *pages, size_t size);
