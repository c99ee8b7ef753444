#include "storage/collection/members.h"

#include <assert.h>

enum { LENT_PER_STEP = 256, LENT_BYTES_PER_STEP = 64 * KIB, PREFETCH_DISTANCE = 16 };

bool members_init(struct members *members, struct store *store, enum value_type type) {
    *members = (struct members){.type = type, .ranking.heap = &store->heap};
    return table_init_nested(&members->table, store);
}

void members_deinit(struct members *members) {
    assert(!members->borrower);
    table_deinit(&members->table);
}

static struct heap *heap_of(const struct members *members) {
    return members->ranking.heap;
}

static heap_ref record_at(const struct members *members, uint32_t node) {
    return node_block(table_node(&members->table, node));
}

static struct ranked ranked_of(const struct members *members, heap_ref record) {
    struct element element;
    members_read(members, heap_address(heap_of(members), record), &element);
    return (struct ranked){element.score, record};
}

static void unrank(struct members *members, heap_ref record) {
    if (members->type == TYPE_ZSET) ranking_remove(&members->ranking, ranked_of(members, record));
}

/* Changes. */

static bool would_change(const struct members *members, uint32_t node, const struct element *element) {
    if (node == 0 || members->type == TYPE_HASH) return true;
    return members->type == TYPE_ZSET && ranked_of(members, record_at(members, node)).score != element->score;
}

bool members_put(struct members *members, const struct element *element, struct put *put) {
    struct table *table = &members->table;
    struct place place = table_find(table, element->member);
    *put = (struct put){0};
    if (!would_change(members, place.node, element)) return true;
    if (!place.node && !table_reserve(table, 1, false)) return false;

    struct entry entry = {element->member, SLICE("")};
    if (members->type == TYPE_HASH) entry.value = element->value;
    if (members->type == TYPE_ZSET)
        entry.value = (struct slice){(const char *)&element->score, sizeof(double)};
    heap_ref staged = table_stage(table, &entry);
    if (!staged) return false;
    if (members->type == TYPE_ZSET &&
        !ranking_insert(&members->ranking, (struct ranked){element->score, staged})) {
        heap_free(heap_of(members), staged);
        return false;
    }
    if (place.node)
        *put = (struct put){place.node, table_exchange(table, place.node, staged)};
    else
        put->node = table_commit(table, place, staged);
    return true;
}

void members_confirm(struct members *members, struct put put) {
    if (!put.replaced) return;
    unrank(members, put.replaced);
    heap_free(heap_of(members), put.replaced);
}

static void remove_record(struct members *members, heap_ref record) {
    members_remove(members, record_key(heap_address(heap_of(members), record)));
}

void members_undo(struct members *members, struct put put) {
    if (put.replaced) {
        put.replaced = table_exchange(&members->table, put.node, put.replaced);
        members_confirm(members, put);
    } else {
        assert(put.node == members->table.count); /* so no earlier put's node moves */
        remove_record(members, record_at(members, put.node));
    }
}

void members_remove(struct members *members, struct slice member) {
    struct place place = table_find(&members->table, member);
    if (!place.node) return;
    unrank(members, record_at(members, place.node));
    table_remove(&members->table, place);
}

void members_remove_range(struct members *members, size_t first, size_t count) {
    for (; count > 0; count--) {
        struct leaf leaf = ranking_leaf_at(&members->ranking, first);
        if (leaf.index + 2 < leaf.count) { /* removals at one end come in crowds */
            prefetch(heap_address(heap_of(members), leaf.entries[leaf.index + 2].record));
            const char *next = heap_address(heap_of(members), leaf.entries[leaf.index + 1].record);
            prefetch(table_locate(&members->table, record_key(next)).head);
        }
        remove_record(members, leaf.entries[leaf.index].record);
    }
}

/* Lending. */

static void hand_over(struct members *members, uint32_t node) {
    struct element element;
    struct encoded encoded;
    members_read(members, table_record(&members->table, node), &element);
    element_encode(&encoded, members->type, &element);
    char *to = members->borrower->make_room(members->borrower, members->lent_bytes, encoded.size);
    if (to) encoded_store(to, &encoded);
    members->lent_bytes += encoded.size;
}

static void hand_over_before_change(struct capture *capture, uint32_t node) {
    hand_over(CONTAINER_OF(capture, struct members, capture), node);
}

bool members_lend(struct members *members, struct borrower *borrower) {
    if (!region_resize(&members->saved, bitset_bytes(members->table.count + 1))) return false;
    members->borrower = borrower;
    members->lent_bytes = 0;
    members->capture = (struct capture){members->table.count, members->saved.data, hand_over_before_change};
    members->table.capture = &members->capture;
    return true;
}

bool members_lend_step(struct members *members) {
    struct capture *capture = &members->capture;
    uint64_t most_bytes = members->lent_bytes + LENT_BYTES_PER_STEP;
    for (size_t seen = 0; capture->pending > 0 && seen < LENT_PER_STEP && members->lent_bytes < most_bytes;
         seen++) {
        uint32_t node = capture->pending--;
        if (node > PREFETCH_DISTANCE) prefetch(table_record(&members->table, node - PREFETCH_DISTANCE));
        if (!bit_is_set(capture->saved, node)) hand_over(members, node);
    }
    return capture->pending > 0;
}

void members_end_loan(struct members *members) {
    members->borrower = NULL;
    members->table.capture = NULL;
    region_release(&members->saved);
}

/* Upkeep. */

static void rank_moved_record(void *context, heap_ref from, heap_ref to) {
    struct members *members = context;
    ranking_move_record(&members->ranking, ranked_of(members, from), to);
}

/* There are as many ranks as nodes, so one count serves for both. */
size_t members_compact_step(struct members *members, size_t left) {
    if (members->type != TYPE_ZSET) return table_compact_step(&members->table, left, NULL);
    size_t end = MIN(left, members->table.count);
    left = table_compact_step(&members->table, left, &(struct move_listener){rank_moved_record, members});
    ranking_compact(&members->ranking, left, end);
    return left;
}

bool members_free_step(struct members *members) {
    return ranking_free_step(&members->ranking) || table_free_step(&members->table);
}
