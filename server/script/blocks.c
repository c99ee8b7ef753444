#include "server/script/blocks.h"

#include <stdlib.h>
#include <string.h>

#include "common/macros.h"
#include "storage/live/poison.h"

#define MOST_SPARE_BYTES (256 * KIB)

struct spare_block {
    struct spare_block *next;
};

/* BLOCK_CLASSES for one that is too large to keep. Each class fills one of malloc's chunks. */
static size_t class_of(size_t size) {
    return MIN((size + sizeof(size_t) - 1) / BLOCK_SIZE_STEP, BLOCK_CLASSES);
}

static size_t class_bytes(size_t size_class) {
    return (size_class + 1) * BLOCK_SIZE_STEP - sizeof(size_t);
}

static void *take(struct blocks *blocks, size_t size) {
    size_t size_class = class_of(size);
    if (size_class == BLOCK_CLASSES) return malloc(size);
    struct spare_block *block = blocks->spare[size_class];
    if (!block) return malloc(class_bytes(size_class));
    unpoison(block, class_bytes(size_class));
    blocks->spare[size_class] = block->next;
    blocks->spare_bytes -= class_bytes(size_class);
    return block;
}

static void give_back(struct blocks *blocks, struct spare_block *block, size_t size) {
    size_t size_class = class_of(size);
    if (size_class == BLOCK_CLASSES || blocks->spare_bytes >= MOST_SPARE_BYTES) {
        free(block);
        return;
    }
    block->next = blocks->spare[size_class];
    blocks->spare[size_class] = block;
    blocks->spare_bytes += class_bytes(size_class);
    poison(block, class_bytes(size_class));
}

void *blocks_resize(struct blocks *blocks, void *block, size_t old_size, size_t size) {
    if (!block) return size > 0 ? take(blocks, size) : NULL;
    if (size == 0) {
        give_back(blocks, block, old_size);
        return NULL;
    }
    size_t size_class = class_of(size);
    if (size_class == BLOCK_CLASSES) return realloc(block, size);
    if (size_class == class_of(old_size)) return block;
    if (size < old_size) return realloc(block, class_bytes(size_class)); /* which Lua needs not to fail */
    void *grown = take(blocks, size);
    if (!grown) return NULL;
    memcpy(grown, block, old_size);
    give_back(blocks, block, old_size);
    return grown;
}

void blocks_release(struct blocks *blocks) {
    for (size_t size_class = 0; size_class < BLOCK_CLASSES; size_class++)
        while (blocks->spare[size_class]) free(take(blocks, class_bytes(size_class)));
}
