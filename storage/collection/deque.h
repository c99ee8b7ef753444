/* A large list: its items in chunks of a few kilobytes, and an array of the chunks with room at both ends.
 *
 * A change at either end takes constant time. Finding a position elsewhere goes through the array. */
#pragma once

#include "storage/collection/lending.h"
#include "storage/live/array.h"

struct deque_chunk {
    heap_ref block;
    uint64_t owed_at; /* 1 more than where its bytes belong, while a borrower has yet to get them; or 0 */
    uint32_t length;
    uint16_t start; /* of its items in the block */
    uint16_t count; /* never zero between changes */
};

/* All zeros but for `heap` is an empty one. */
struct deque {
    struct heap *heap;
    struct array chunks;
    size_t first, chunk_count; /* the part of the array that is in use */
    size_t count;
    size_t block_bytes;
    const char *marked; /* the items that `marks` is for, or NULL */
    struct landmarks marks;

    /* While it is lent. */
    struct borrower *borrower;
    size_t owed_chunks;
    size_t first_owed;     /* no chunk before this one is owed */
    struct buffer removed; /* of struct deque_chunk: those that have left the list, and are still owed */
};

/* Frees what deque_free_step leaves. */
void deque_deinit(struct deque *deque);

static inline struct deque_chunk *deque_chunk(const struct deque *deque, size_t number) {
    return (struct deque_chunk *)deque->chunks.data + deque->first + number;
}

static inline char *deque_items(const struct deque *deque, const struct deque_chunk *chunk) {
    return heap_address(deque->heap, chunk->block) + chunk->start;
}

struct deque_place {
    size_t chunk, index;
};

/* The position after the last is in the last chunk. There is a chunk. */
struct deque_place deque_locate(const struct deque *deque, size_t position);

/* The item at a place. Going backward through a chunk takes constant time for each. */
const char *deque_item_at(struct deque *deque, struct deque_place place);

/* False, with the same elements as before, when memory has run out. */
bool deque_insert(struct deque *deque, size_t position, const struct item *item);
bool deque_replace(struct deque *deque, size_t position, const struct item *item);

/* These cannot fail. */
void deque_remove_range(struct deque *deque, size_t first, size_t count);
void deque_remove_equal(struct deque *deque, const struct item *item, uint64_t most, bool from_back);

/* As in large.h. */
void deque_lend(struct deque *deque, struct borrower *borrower);
bool deque_lend_step(struct deque *deque);
void deque_end_loan(struct deque *deque);

/* As in tenant_type. */
size_t deque_compact_step(struct deque *deque, size_t left);
bool deque_free_step(struct deque *deque);
