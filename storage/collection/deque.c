#include "storage/collection/deque.h"

#include <assert.h>

enum {
    CHUNK_BYTES = 4 * KIB, /* an item that is longer has a chunk to itself */
    CHUNK_ITEMS = 1024,
    BYTES_PER_STEP = 64 * KIB,
    CHUNKS_SEEN_PER_STEP = 512,
    FEWEST_SPARE_CHUNKS = 2,
};

void deque_deinit(struct deque *deque) {
    assert(!deque->borrower);
    array_release(&deque->chunks, deque->heap);
}

/* Finding. */

struct deque_place deque_locate(const struct deque *deque, size_t position) {
    assert(deque->chunk_count > 0 && position <= deque->count);
    size_t number = 0;
    if (position < deque->count / 2) {
        while (position >= deque_chunk(deque, number)->count) position -= deque_chunk(deque, number++)->count;
        return (struct deque_place){number, position};
    }
    size_t from_end = deque->count - position;
    for (number = deque->chunk_count - 1; from_end > deque_chunk(deque, number)->count; number--)
        from_end -= deque_chunk(deque, number)->count;
    return (struct deque_place){number, deque_chunk(deque, number)->count - from_end};
}

/* The index may be the chunk's count. */
static size_t offset_in(struct deque *deque, const struct deque_chunk *chunk, size_t index) {
    if (index == 0) return 0;
    if (index == chunk->count) return chunk->length;
    const char *items = deque_items(deque, chunk);
    if (index == 1) return (size_t)(item_skip(items) - items);
    if (deque->marked != items) deque->marks.count = 0;
    deque->marked = items;
    return elements_offset_of(items, TYPE_LIST, index, &deque->marks);
}

INLINE_CALLEES const char *deque_item_at(struct deque *deque, struct deque_place place) {
    const struct deque_chunk *chunk = deque_chunk(deque, place.chunk);
    return deque_items(deque, chunk) + offset_in(deque, chunk, place.index);
}

/* Lending. */

static NEVER_INLINE void hand_over(struct deque *deque, struct deque_chunk *chunk) {
    if (deque->borrower) {
        char *to = deque->borrower->make_room(deque->borrower, chunk->owed_at - 1, chunk->length);
        if (to) memcpy(to, deque_items(deque, chunk), chunk->length);
        deque->owed_chunks--;
    }
    chunk->owed_at = 0;
}

static inline void hand_over_if_owed(struct deque *deque, struct deque_chunk *chunk) {
    if (UNLIKELY(chunk->owed_at != 0)) hand_over(deque, chunk);
}

void deque_lend(struct deque *deque, struct borrower *borrower) {
    uint64_t offset = 0;
    for (size_t number = 0; number < deque->chunk_count; number++) {
        deque_chunk(deque, number)->owed_at = offset + 1;
        offset += deque_chunk(deque, number)->length;
    }
    deque->borrower = borrower;
    deque->owed_chunks = deque->chunk_count;
    deque->first_owed = 0;
}

/* A chunk's block. */

static size_t capacity_of(const struct deque *deque, const struct deque_chunk *chunk) {
    return heap_slab(deque->heap, chunk->block)->block_size;
}

static void forget_marks(struct deque *deque, const struct deque_chunk *chunk) {
    if (deque->marked == deque_items(deque, chunk)) deque->marked = NULL;
}

static void before_change(struct deque *deque, struct deque_chunk *chunk) {
    hand_over_if_owed(deque, chunk);
    forget_marks(deque, chunk);
}

static heap_ref take_block(struct deque *deque, size_t size) {
    heap_ref block = heap_allocate(deque->heap, size);
    if (block) deque->block_bytes += heap_block_size(size);
    return block;
}

static void free_block(struct deque *deque, const struct deque_chunk *chunk) {
    forget_marks(deque, chunk);
    deque->block_bytes -= capacity_of(deque, chunk);
    heap_free(deque->heap, chunk->block);
}

/* A chunk at an end gets room to grow, in proportion to the list. */
static size_t roomy_size(const struct deque *deque, size_t number, size_t length) {
    if (length >= CHUNK_BYTES || (number > 0 && number + 1 < deque->chunk_count)) return length;
    return MIN(length + deque->block_bytes / 32, CHUNK_BYTES);
}

/* Moves a chunk's items to the start of a new block. False when memory has run out. */
static NEVER_INLINE bool move_to_block(struct deque *deque, struct deque_chunk *chunk, size_t size) {
    heap_ref block = take_block(deque, size);
    if (!block) return false;
    memcpy(heap_address(deque->heap, block), deque_items(deque, chunk), chunk->length);
    free_block(deque, chunk);
    chunk->block = block;
    chunk->start = 0;
    return true;
}

/* One at an end must be well over its size first, or a push and a pop would move it each time. */
static void fit_block(struct deque *deque, size_t number) {
    struct deque_chunk *chunk = deque_chunk(deque, number);
    size_t size = roomy_size(deque, number, chunk->length);
    if (capacity_of(deque, chunk) > (size > chunk->length ? 2 * size : size + size / 16 + HEAP_GRAIN))
        move_to_block(deque, chunk, size);
}

/* Puts a gap of `added` bytes in place of `removed` bytes, and returns it. Only growth can fail, with NULL.
 */
static char *splice(struct deque *deque, size_t number, size_t offset, size_t removed, size_t added) {
    struct deque_chunk *chunk = deque_chunk(deque, number);
    size_t after = chunk->length - offset - removed, length = offset + added + after;
    before_change(deque, chunk);
    if (length > capacity_of(deque, chunk) && !move_to_block(deque, chunk, roomy_size(deque, number, length)))
        return NULL;

    /* The bytes after the gap stay where they are if it is at the front, and otherwise those before it do.
     * Where there is no room for that, all the room is put on the side of the gap. */
    size_t capacity = capacity_of(deque, chunk), end = chunk->start + chunk->length, start = chunk->start;
    if (offset == 0 && after > 0 && capacity <= CHUNK_BYTES)
        start = end >= length ? end - length : capacity - length;
    else if (start + length > capacity)
        start = 0;
    char *block = heap_address(deque->heap, chunk->block), *old = block + chunk->start, *new = block + start;
    if (new != old && offset > 0) memmove(new, old, offset);
    if (new + added != old + removed && after > 0)
        memmove(new + offset + added, old + offset + removed, after);
    chunk->start = (uint16_t)start;
    chunk->length = (uint32_t)length;
    return new + offset;
}

/* The rest of lending. */

/* Takes over the block of a chunk that is leaving the list whole, so that a long range need not be copied at
 * once. */
static NEVER_INLINE bool keep_for_borrower(struct deque *deque, struct deque_chunk *chunk) {
    if (!deque->borrower || !buffer_reserve(&deque->removed, sizeof *chunk)) return false;
    forget_marks(deque, chunk);
    buffer_append(&deque->removed, (struct slice){(const char *)chunk, sizeof *chunk});
    *chunk = (struct deque_chunk){0};
    return true;
}

/* Returns its length. */
static size_t release_last_removed(struct deque *deque) {
    struct deque_chunk chunk;
    deque->removed.length -= sizeof chunk;
    memcpy(&chunk, buffer_end(&deque->removed), sizeof chunk);
    hand_over(deque, &chunk);
    free_block(deque, &chunk);
    return chunk.length;
}

bool deque_lend_step(struct deque *deque) {
    size_t bytes = 0;
    for (size_t seen = 0; deque->owed_chunks > 0 && seen < CHUNKS_SEEN_PER_STEP && bytes < BYTES_PER_STEP;
         seen++) {
        if (deque->removed.length > 0) {
            bytes += release_last_removed(deque);
            continue;
        }
        assert(deque->first_owed < deque->chunk_count);
        struct deque_chunk *chunk = deque_chunk(deque, deque->first_owed++);
        if (chunk->owed_at != 0) bytes += chunk->length;
        hand_over_if_owed(deque, chunk);
    }
    return deque->owed_chunks > 0;
}

void deque_end_loan(struct deque *deque) {
    deque->borrower = NULL;
    while (deque->removed.length > 0) release_last_removed(deque);
    buffer_release(&deque->removed);
}

/* The array of chunks. */

static size_t array_capacity(const struct deque *deque) {
    return deque->chunks.size / sizeof(struct deque_chunk);
}

/* Into an array with a quarter to spare at each end. False when memory has run out. */
static NEVER_INLINE bool recenter(struct deque *deque) {
    size_t spare = deque->chunk_count / 4 + FEWEST_SPARE_CHUNKS;
    struct array array = {0};
    if (!array_resize(&array, deque->heap, (deque->chunk_count + 2 * spare) * sizeof(struct deque_chunk)))
        return false;
    if (deque->chunk_count > 0)
        memcpy((struct deque_chunk *)array.data + spare, deque_chunk(deque, 0),
               deque->chunk_count * sizeof(struct deque_chunk));
    array_release(&deque->chunks, deque->heap);
    deque->chunks = array;
    deque->first = spare;
    return true;
}

static void move_chunks(const struct deque *deque, size_t to, size_t from, size_t count) {
    memmove(deque_chunk(deque, to), deque_chunk(deque, from), count * sizeof(struct deque_chunk));
}

/* An empty one, with room for `length` bytes. False when memory has run out. */
static bool add_chunk(struct deque *deque, size_t number, size_t length) {
    bool has_room =
        number == 0 ? deque->first > 0 : deque->first + deque->chunk_count < array_capacity(deque);
    if (!has_room && !recenter(deque)) return false;
    bool is_at_end = number == 0 || number == deque->chunk_count;
    heap_ref block = take_block(deque, is_at_end ? roomy_size(deque, 0, length) : length);
    if (!block) return false;
    if (number == 0)
        deque->first--;
    else
        move_chunks(deque, number + 1, number, deque->chunk_count - number);
    deque->chunk_count++;
    *deque_chunk(deque, number) = (struct deque_chunk){.block = block};
    return true;
}

/* Drops those from `first` up to `end` that are empty, and fits the blocks of the rest. */
static NEVER_INLINE void tidy_chunks(struct deque *deque, size_t first, size_t end) {
    size_t kept = first;
    for (size_t number = first; number < end; number++) {
        if (deque_chunk(deque, number)->count == 0) {
            if (deque_chunk(deque, number)->block) free_block(deque, deque_chunk(deque, number));
            continue;
        }
        fit_block(deque, number);
        *deque_chunk(deque, kept++) = *deque_chunk(deque, number);
    }
    size_t dropped = end - kept;
    if (dropped == 0) return;
    if (kept < deque->chunk_count - end) {
        move_chunks(deque, dropped, 0, kept);
        deque->first += dropped;
    } else {
        move_chunks(deque, kept, end, deque->chunk_count - end);
    }
    deque->chunk_count -= dropped;
    deque->first_owed -= MIN(deque->first_owed, dropped);
    if (array_capacity(deque) > 4 * (deque->chunk_count + FEWEST_SPARE_CHUNKS)) recenter(deque);
}

/* Changes. */

static bool has_room_for(const struct deque_chunk *chunk, const struct item *item) {
    return chunk->count < CHUNK_ITEMS && chunk->length + item_size(item) <= CHUNK_BYTES;
}

static bool insert_at(struct deque *deque, struct deque_place place, const struct item *item) {
    struct deque_chunk *chunk = deque_chunk(deque, place.chunk);
    char *gap = splice(deque, place.chunk, offset_in(deque, chunk, place.index), 0, item_size(item));
    if (!gap) return false;
    item_store(gap, item);
    chunk->count++;
    deque->count++;
    return true;
}

static NEVER_INLINE bool insert_as_chunk(struct deque *deque, size_t number, const struct item *item) {
    if (!add_chunk(deque, number, item_size(item))) return false;
    /* Its neighbours may have been at an end. */
    if (number > 0) fit_block(deque, number - 1);
    if (number + 1 < deque->chunk_count) fit_block(deque, number + 1);
    return insert_at(deque, (struct deque_place){number, 0}, item);
}

/* So that the place is between two chunks. */
static NEVER_INLINE bool split(struct deque *deque, struct deque_place place) {
    size_t offset = offset_in(deque, deque_chunk(deque, place.chunk), place.index);
    size_t moved = deque_chunk(deque, place.chunk)->length - offset;
    if (!add_chunk(deque, place.chunk + 1, moved)) return false;
    struct deque_chunk *front = deque_chunk(deque, place.chunk), *back = front + 1;
    before_change(deque, front);
    memcpy(deque_items(deque, back), deque_items(deque, front) + offset, moved);
    back->length = (uint32_t)moved;
    back->count = (uint16_t)(front->count - place.index);
    front->length = (uint32_t)offset;
    front->count = (uint16_t)place.index;
    fit_block(deque, place.chunk);
    return true;
}

static NEVER_INLINE bool insert_in_full(struct deque *deque, struct deque_place place,
                                        const struct item *item) {
    if (place.index == deque_chunk(deque, place.chunk)->count)
        return insert_as_chunk(deque, place.chunk + 1, item);
    if (place.index > 0) {
        if (!split(deque, place)) return false;
        place.chunk++;
    }
    const struct deque_chunk *before = place.chunk > 0 ? deque_chunk(deque, place.chunk - 1) : NULL;
    if (before && has_room_for(before, item))
        return insert_at(deque, (struct deque_place){place.chunk - 1, before->count}, item);
    if (has_room_for(deque_chunk(deque, place.chunk), item))
        return insert_at(deque, (struct deque_place){place.chunk, 0}, item);
    return insert_as_chunk(deque, place.chunk, item);
}

INLINE_CALLEES bool deque_insert(struct deque *deque, size_t position, const struct item *item) {
    if (deque->count == 0) return insert_as_chunk(deque, 0, item);
    struct deque_place place = deque_locate(deque, position);
    if (UNLIKELY(!has_room_for(deque_chunk(deque, place.chunk), item)))
        return insert_in_full(deque, place, item);
    return insert_at(deque, place, item);
}

bool deque_replace(struct deque *deque, size_t position, const struct item *item) {
    struct deque_place place = deque_locate(deque, position);
    const struct deque_chunk *chunk = deque_chunk(deque, place.chunk);
    const char *old = deque_item_at(deque, place);
    size_t old_size = (size_t)(item_skip(old) - old), offset = (size_t)(old - deque_items(deque, chunk));
    if (chunk->length - old_size + item_size(item) > CHUNK_BYTES || old_size > CHUNK_BYTES) {
        if (!deque_insert(deque, position, item)) return false;
        deque_remove_range(deque, position + 1, 1);
        return true;
    }
    char *gap = splice(deque, place.chunk, offset, old_size, item_size(item));
    if (!gap) return false;
    item_store(gap, item);
    fit_block(deque, place.chunk);
    return true;
}

/* Cutting off its end leaves the landmarks as they are, which is what makes pops from the back quick. */
static void remove_in_chunk(struct deque *deque, struct deque_place place, size_t count) {
    struct deque_chunk *chunk = deque_chunk(deque, place.chunk);
    deque->count -= count;
    if (UNLIKELY(chunk->owed_at != 0) && count == chunk->count && keep_for_borrower(deque, chunk)) return;
    size_t offset = offset_in(deque, chunk, place.index);
    if (place.index + count == chunk->count) {
        hand_over_if_owed(deque, chunk);
        chunk->length = (uint32_t)offset;
    } else {
        const char *start = deque_items(deque, chunk) + offset;
        splice(deque, place.chunk, offset, (size_t)(elements_skip(start, TYPE_LIST, count) - start), 0);
    }
    chunk->count = (uint16_t)(chunk->count - count);
}

INLINE_CALLEES void deque_remove_range(struct deque *deque, size_t first, size_t count) {
    assert(first + count <= deque->count);
    if (count == 0) return;
    struct deque_place place = deque_locate(deque, first);
    size_t first_chunk = place.chunk;
    for (; count > 0; place = (struct deque_place){place.chunk + 1, 0}) {
        size_t here = MIN(count, deque_chunk(deque, place.chunk)->count - place.index);
        remove_in_chunk(deque, place, here);
        count -= here;
    }
    if (LIKELY(place.chunk == first_chunk + 1 && deque_chunk(deque, first_chunk)->count > 0))
        fit_block(deque, first_chunk);
    else
        tidy_chunks(deque, first_chunk, place.chunk);
}

void deque_remove_equal(struct deque *deque, const struct item *item, uint64_t most, bool from_back) {
    size_t seen = 0;
    for (; seen < deque->chunk_count && most > 0; seen++) {
        struct deque_chunk *chunk = deque_chunk(deque, from_back ? deque->chunk_count - 1 - seen : seen);
        char *items = deque_items(deque, chunk);
        struct equal_items equal =
            items_choose_equal((struct slice){items, chunk->length}, item, most, from_back);
        if (equal.count == 0) continue;
        before_change(deque, chunk);
        chunk->length = (uint32_t)items_remove_equal(items, chunk->length, item, equal);
        chunk->count = (uint16_t)(chunk->count - equal.count);
        deque->count -= equal.count;
        most -= equal.count;
    }
    size_t first = from_back ? deque->chunk_count - seen : 0;
    tidy_chunks(deque, first, first + seen);
}

/* Upkeep. */

size_t deque_compact_step(struct deque *deque, size_t left) {
    if (left == SIZE_MAX) array_compact(&deque->chunks, deque->heap);
    deque->marked = NULL;
    left = MIN(left, deque->chunk_count);
    for (size_t seen = 0, moved = 0; left > 0 && seen < CHUNKS_SEEN_PER_STEP && moved < BYTES_PER_STEP;
         seen++) {
        struct deque_chunk *chunk = deque_chunk(deque, --left);
        heap_ref old = chunk->block;
        chunk->block = heap_compact_block(deque->heap, old);
        if (chunk->block != old) moved += chunk->length;
    }
    return left;
}

bool deque_free_step(struct deque *deque) {
    size_t kept_bytes = deque->block_bytes - MIN(deque->block_bytes, 4 * BYTES_PER_STEP);
    for (size_t seen = 0; deque->block_bytes > kept_bytes && seen < CHUNKS_SEEN_PER_STEP; seen++)
        free_block(deque, deque_chunk(deque, --deque->chunk_count));
    return deque->chunk_count > 0 || array_dismantle_step(&deque->chunks);
}
