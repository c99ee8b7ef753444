#include "storage/region.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define SMALLEST_ON_HUGE_PAGES (4 * HUGE_PAGE_BYTES)

void *pages_map(size_t size) {
    size = round_up(size, MAPPING_GRAIN);
    size_t slack = size >= HUGE_PAGE_BYTES ? HUGE_PAGE_BYTES : 0;
    char *start = mmap(NULL, size + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) return NULL;
    if (slack == 0) return start;
    /* The highest boundary: mappings grow downward, so this one then touches the last and merges with it. */
    size_t before = slack - (uintptr_t)start % HUGE_PAGE_BYTES;
    munmap(start, before);
    if (before < slack) munmap(start + before + size, slack - before);
    return start + before;
}

void pages_unmap(void *pages, size_t size) {
    size = round_up(size, MAPPING_GRAIN);
    /* Splitting a mapping fails at the kernel's limit on their number. The memory can still go back. */
    if (munmap(pages, size) != 0) madvise(pages, size, MADV_DONTNEED);
}

static bool is_mapped(size_t size) {
    return size >= MAPPING_GRAIN;
}

static void *remap(char *data, size_t old_size, size_t size) {
    size_t old_span = round_up(old_size, MAPPING_GRAIN), span = round_up(size, MAPPING_GRAIN);
    if (size < old_size) memset(data + size, 0, MIN(span, old_size) - size);
    if (span == old_span || mremap(data, old_span, span, 0) != MAP_FAILED) return data;

    /* Choose the new place ourselves: huge pages survive a move only between aligned addresses. */
    void *place = pages_map(span);
    if (!place) return NULL;
    if (mremap(data, old_span, span, MREMAP_MAYMOVE | MREMAP_FIXED, place) != MAP_FAILED) return place;
    pages_unmap(place, span);
    return NULL;
}

bool region_resize(struct region *region, size_t size) {
    void *data;
    if (is_mapped(region->size) && is_mapped(size)) {
        data = remap(region->data, region->size, size);
        if (!data) return false;
    } else {
        data = is_mapped(size) ? pages_map(size) : calloc(1, MAX(size, 1));
        if (!data) return false;
        if (region->data) memcpy(data, region->data, MIN(size, region->size));
        region_release(region);
    }
    *region = (struct region){data, size};
    return true;
}

void region_release(struct region *region) {
    if (is_mapped(region->size))
        pages_unmap(region->data, region->size);
    else
        free(region->data);
    *region = (struct region){0};
}

void region_prefer_huge_pages(const struct region *region) {
    if (region->size >= SMALLEST_ON_HUGE_PAGES)
        madvise(region->data, round_up(region->size, MAPPING_GRAIN), MADV_HUGEPAGE);
}
