#include "storage/collection/collection.h"

#include <assert.h>

#include "storage/collection/large.h"
#include "storage/collection/packed.h"

enum { PREFETCH_DISTANCE = 8 };

/* The digits are left alone: clearing them would be much of the cost of a small command. */

void collection_view_nothing(struct collection *collection, enum value_type type) {
    collection->type = type;
    collection->count = 0;
    collection->large = NULL;
    collection->packed = SLICE("");
    collection->width = 0;
    collection->offsets = NULL;
    collection->is_in_scratch = false;
}

void collection_view_large(struct collection *collection, struct large *large) {
    collection_view_nothing(collection, large->type);
    collection->large = large;
    collection->count = large_count(large);
}

void collection_view(struct collection *collection, const struct entry *entry) {
    if (entry->form == FORM_LARGE) {
        collection_view_large(collection, entry_large(entry));
        return;
    }
    const char *at = entry->value.data;
    uint64_t header = take_trusted_varint(&at);
    collection_view_nothing(collection, entry->type);
    collection->count = header >> 2;
    collection->packed = slice_after(entry->value, (size_t)(at - entry->value.data));
    if (header & 3) collection->width = 1U << (header & 3);
}

bool collection_find(struct collection *collection, struct slice member, struct element *element) {
    assert(collection->type != TYPE_LIST);
    if (collection->large) {
        const struct members *members = large_members(collection->large);
        uint32_t node = table_find(&members->table, member).node;
        if (node) members_read(members, table_record(&members->table, node), element);
        return node != 0;
    }
    struct spot spot = packed_find(collection, member);
    if (spot.size == 0) return false;
    const char *at = collection->packed.data + spot.offset;
    packed_take(collection, &at, &collection->digits, element);
    return true;
}

void collection_at(struct collection *collection, size_t position, struct element *element) {
    assert(position < collection->count);
    struct large *large = collection->large;
    if (!large) {
        const char *at = collection->packed.data + packed_offset_of(collection, position);
        packed_take(collection, &at, &collection->digits, element);
    } else if (large->type == TYPE_LIST) {
        const char *at = deque_item_at(large_deque(large), deque_locate(large_deque(large), position));
        element_take(&at, TYPE_LIST, &collection->digits, element);
    } else if (large->type == TYPE_ZSET) {
        const struct members *members = large_members(large);
        struct leaf leaf = ranking_leaf_at(&members->ranking, position);
        members_read(members, heap_address(members->ranking.heap, leaf.entries[leaf.index].record), element);
    } else {
        const struct members *members = large_members(large);
        members_read(members, table_record(&members->table, (uint32_t)position + 1), element);
    }
}

void collection_index(struct collection *collection, uint16_t offsets[PACKED_MOST_ELEMENTS]) {
    if (collection->large || collection->width > 0) return;
    assert(collection->count <= PACKED_MOST_ELEMENTS);
    const char *at = collection->packed.data;
    for (size_t i = 0; i < collection->count; i++, at = element_skip(at, collection->type))
        offsets[i] = (uint16_t)(at - collection->packed.data);
    collection->offsets = offsets;
}

/* Ranks. */

static size_t count_before(const struct collection *collection, struct bound bound) {
    if (collection->count == 0) return 0;
    assert(collection->type == TYPE_ZSET);
    if (collection->large) return ranking_count_before(&large_members(collection->large)->ranking, &bound);
    return packed_find_bound(collection, &bound).position;
}

size_t collection_rank(const struct collection *collection, const struct element *element) {
    return count_before(collection, bound_before(element));
}

size_t collection_count_below_score(const struct collection *collection, double score, bool or_equal) {
    return count_before(collection,
                        (struct bound){.score = score, .has_score = true, .is_after_equals = or_equal});
}

size_t collection_count_below_member(const struct collection *collection, struct slice member,
                                     bool or_equal) {
    return count_before(collection,
                        (struct bound){.member = member, .has_member = true, .is_after_equals = or_equal});
}

/* Walking. */

void collection_walk_start(struct collection_walk *walk, const struct collection *collection, size_t first,
                           size_t count, enum direction direction) {
    assert(count == 0 || first + count <= collection->count);
    assert(count == 0 || direction == FORWARD || type_is_ordered(collection->type));
    walk->collection = collection;
    walk->direction = direction;
    walk->position = direction == FORWARD ? first : first + count - 1;
    walk->left = count;
    walk->left_in_run = 0;
    walk->at = NULL;
    walk->marks.first = walk->marks.count = 0;
}

static void next_packed(struct collection_walk *walk, struct element *element) {
    const struct collection *collection = walk->collection;
    const char *start = collection->packed.data;
    if (walk->direction == BACKWARD)
        walk->at = start + elements_offset_of(start, collection->type, walk->position, &walk->marks);
    else if (!walk->at)
        walk->at = start + packed_offset_of(collection, walk->position);
    packed_take(collection, &walk->at, &walk->digits, element);
}

static void enter_chunk(struct collection_walk *walk, struct deque *deque) {
    struct deque_place place;
    if (!walk->at)
        place = deque_locate(deque, walk->position);
    else if (walk->direction == FORWARD)
        place = (struct deque_place){walk->chunk + 1, 0};
    else
        place = (struct deque_place){walk->chunk - 1, deque_chunk(deque, walk->chunk - 1)->count - 1U};
    walk->chunk = place.chunk;
    walk->left_in_run =
        walk->direction == FORWARD ? deque_chunk(deque, place.chunk)->count - place.index : place.index + 1;
    walk->at = deque_item_at(deque, place);
}

static void next_in_deque(struct collection_walk *walk, struct deque *deque, struct element *element) {
    if (UNLIKELY(walk->left_in_run == 0)) enter_chunk(walk, deque);
    walk->left_in_run--;
    if (walk->direction == BACKWARD)
        walk->at = deque_item_at(deque, (struct deque_place){walk->chunk, walk->left_in_run});
    element_take(&walk->at, TYPE_LIST, &walk->digits, element);
}

/* The records that it will want of a leaf are all asked for at once. */
static void enter_leaf(struct collection_walk *walk, const struct ranking *ranking) {
    struct leaf leaf = ranking_leaf_at(ranking, walk->position);
    bool is_forward = walk->direction == FORWARD;
    walk->left_in_run = MIN(walk->left, is_forward ? leaf.count - leaf.index : leaf.index + 1);
    walk->ranked = leaf.entries + leaf.index;
    for (size_t i = 0; i < walk->left_in_run; i++)
        prefetch(
            heap_address(ranking->heap, leaf.entries[is_forward ? leaf.index + i : leaf.index - i].record));
}

static void next_by_rank(struct collection_walk *walk, const struct members *members,
                         struct element *element) {
    if (walk->left_in_run == 0)
        enter_leaf(walk, &members->ranking);
    else
        walk->ranked += walk->direction == FORWARD ? 1 : -1;
    walk->left_in_run--;
    members_read(members, heap_address(members->ranking.heap, walk->ranked->record), element);
}

static void next_node(const struct collection_walk *walk, const struct members *members,
                      struct element *element) {
    uint32_t node = (uint32_t)walk->position + 1;
    if (walk->left > PREFETCH_DISTANCE) prefetch(table_record(&members->table, node + PREFETCH_DISTANCE));
    members_read(members, table_record(&members->table, node), element);
}

bool collection_walk_next(struct collection_walk *walk, struct element *element) {
    if (walk->left == 0) return false;
    struct large *large = walk->collection->large;
    if (!large)
        next_packed(walk, element);
    else if (large->type == TYPE_LIST)
        next_in_deque(walk, large_deque(large), element);
    else if (large->type == TYPE_ZSET)
        next_by_rank(walk, large_members(large), element);
    else
        next_node(walk, large_members(large), element);
    walk->position = walk->direction == FORWARD ? walk->position + 1 : walk->position - 1;
    walk->left--;
    return true;
}

/* A large one's nodes are taken from the top down, as SCAN takes keys, and the cursor is the next node. */
uint64_t collection_scan(const struct collection *collection, uint64_t cursor, uint64_t effort,
                         void (*visit)(void *context, const struct element *element), void *context) {
    struct element element;
    if (!collection->large) {
        struct collection_walk walk;
        collection_walk_start(&walk, collection, 0, collection->count, FORWARD);
        while (collection_walk_next(&walk, &element)) visit(context, &element);
        return 0;
    }
    const struct members *members = large_members(collection->large);
    uint32_t node = (uint32_t)(cursor == 0 ? collection->count : MIN(cursor, collection->count));
    for (; node > 0 && effort > 0; node--, effort--) {
        if (node > PREFETCH_DISTANCE) prefetch(table_record(&members->table, node - PREFETCH_DISTANCE));
        members_read(members, table_record(&members->table, node), &element);
        visit(context, &element);
    }
    return node;
}

void collection_append_elements(struct buffer *out, const struct collection *collection) {
    struct collection_walk walk;
    struct element element;
    collection_walk_start(&walk, collection, 0, collection->count, FORWARD);
    while (!out->failed && collection_walk_next(&walk, &element))
        element_append(out, collection->type, &element);
}

enum value_form collection_append_value(struct buffer *out, const struct collection *collection) {
    if (buffer_reserve(out, VARINT_MAX_BYTES))
        buffer_extend_to(out,
                         store_varint(buffer_end(out), packed_header(collection->count, collection->width)));
    if (!collection->large) {
        buffer_append(out, collection->packed);
        return FORM_PACKED;
    }
    collection_append_elements(out, collection);
    return FORM_FLAT;
}
