/* Lua's memory. A script makes and drops a dozen small objects, and the collector frees them in crowds that
 * overflow malloc's own cache. So a bounded number of small blocks is kept for reuse. */
#pragma once

#include <stddef.h>

enum { BLOCK_SIZE_STEP = 16, BLOCK_CLASSES = 16 };

/* All zeros is empty. */
struct blocks {
    struct spare_block *spare[BLOCK_CLASSES];
    size_t spare_bytes;
};

/* As Lua's allocator is specified: a size of 0 frees, and a failure leaves the block as it was. */
void *blocks_resize(struct blocks *blocks, void *block, size_t old_size, size_t size);

/* Frees the spare ones. */
void blocks_release(struct blocks *blocks);
