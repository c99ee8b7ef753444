#include "storage/collection/large.h"

#include <assert.h>

_Static_assert(offsetof(struct large, tenant) == 0, "an entry holds one address for both");

static struct large *large_of(struct tenant *tenant) {
    return CONTAINER_OF(tenant, struct large, tenant);
}

static bool is_list(const struct large *large) {
    return large->type == TYPE_LIST;
}

/* Its size. */

static size_t own_size(enum value_type type) {
    return type == TYPE_LIST ? sizeof(struct large_list) : sizeof(struct large_table);
}

static void recount(struct large *large) {
    size_t in_heap, outside;
    if (is_list(large)) {
        const struct deque *deque = large_deque(large);
        in_heap = deque->block_bytes + array_bytes_in_heap(&deque->chunks);
        outside = sizeof(struct large_list) + (deque->chunks.block ? 0 : deque->chunks.size);
    } else {
        const struct members *members = large_members(large);
        size_t arrays_in_heap = table_memory_in_heap(&members->table);
        size_t arrays = table_memory_reserved(&members->table) - sizeof members->table;
        in_heap = members->table.tenant.bytes + members->ranking.bytes + arrays_in_heap;
        outside = sizeof(struct large_table) + (arrays > arrays_in_heap ? arrays - arrays_in_heap : 0);
    }
    if (UNLIKELY(large->source != NULL) && large->source->expected_bytes > in_heap + outside)
        outside = large->source->expected_bytes - in_heap;
    store_recount(&large->tenant, in_heap + outside, outside);
}

/* The mean size of the sample's whole elements as records, in which integers are spelt out. */
static size_t mean_record_bytes(enum value_type type, struct slice sample) {
    size_t count = 0, bytes = 0, size;
    for (; (size = element_measure(sample, type)) <= sample.length; count++) {
        struct digits digits;
        struct element element;
        element_take(&sample.data, type, &digits, &element);
        sample.length -= size;
        if (type == TYPE_ZSET) element.value.length = sizeof element.score;
        bytes += heap_block_size(record_size(&(struct entry){element.member, element.value}));
    }
    return count > 0 ? (bytes + count - 1) / count : 0;
}

struct size_estimate large_estimate(enum value_type type, uint64_t count, size_t flat_bytes,
                                    struct slice sample) {
    enum {
        FOR_MEMBER = sizeof(struct node) + sizeof(uint32_t),
        SPARE_FOR_MEMBER = 5, /* nodes and slots that are not in use */
        SPARE_FOR_RANK = 5,
        MOST_GROWTH = 32, /* of an element into a record, but for rounding */
    };
    size_t rounded = flat_bytes + flat_bytes / 32;
    if (type == TYPE_LIST) return (struct size_estimate){flat_bytes, own_size(type) + rounded};
    size_t members = MIN(count, flat_bytes), ranks = type == TYPE_ZSET ? members : 0;
    size_t index = members * FOR_MEMBER + ranks * sizeof(struct ranked);
    size_t records =
        MAX(rounded, MIN(members * mean_record_bytes(type, sample), rounded + members * MOST_GROWTH));
    size_t spare = members * SPARE_FOR_MEMBER + ranks * SPARE_FOR_RANK;
    return (struct size_estimate){flat_bytes + index, own_size(type) + records + index + spare};
}

void large_note_change(struct large *large) {
    if (!is_list(large) && table_wants_upkeep(&large_members(large)->table) && !large->tenant.is_discarded &&
        !list_is_linked(&large->unsettled_link))
        list_append(&large->tenant.store->unsettled, &large->unsettled_link);
    recount(large);
}

bool large_settle_step(struct store *store) {
    if (list_is_empty(&store->unsettled)) return false;
    struct large *large = CONTAINER_OF(store->unsettled.next, struct large, unsettled_link);
    if (!table_upkeep(&large_members(large)->table)) list_remove(&large->unsettled_link);
    recount(large);
    return true;
}

/* Its life. */

static size_t compact_step(struct tenant *tenant, size_t left) {
    struct large *large = large_of(tenant);
    return is_list(large) ? deque_compact_step(large_deque(large), left)
                          : members_compact_step(large_members(large), left);
}

static void end_background_work(struct large *large) {
    list_remove(&large->unsettled_link);
    if (large->source) large->source->drop(large->source);
    large->source = NULL;
}

static bool free_step(struct tenant *tenant) {
    struct large *large = large_of(tenant);
    end_background_work(large);
    bool has_more =
        is_list(large) ? deque_free_step(large_deque(large)) : members_free_step(large_members(large));
    recount(large);
    return has_more;
}

static void destroy(struct tenant *tenant) {
    struct large *large = large_of(tenant);
    end_background_work(large);
    if (is_list(large))
        deque_deinit(large_deque(large));
    else
        members_deinit(large_members(large));
    heap_free(&tenant->store->fixed, large->block);
}

struct large *large_create(struct store *store, enum value_type type) {
    static const struct tenant_type tenant_type = {compact_step, free_step, destroy};
    assert(type != TYPE_STRING);
    heap_ref block = heap_allocate(&store->fixed, round_up(own_size(type), _Alignof(max_align_t)));
    if (!block) return NULL;
    struct large *large = (void *)heap_address(&store->fixed, block);
    *large = (struct large){.tenant.store = store, .block = block, .type = type};
    list_init(&large->unsettled_link);
    if (is_list(large)) {
        *large_deque(large) = (struct deque){.heap = &store->heap};
    } else if (!members_init(large_members(large), store, type)) {
        destroy(&large->tenant);
        return NULL;
    }
    store_add(store, &large->tenant, &tenant_type);
    recount(large);
    return large;
}

bool large_add(struct large *large, const struct element *element) {
    if (is_list(large)) {
        struct item item = item_of(element->member);
        return deque_insert(large_deque(large), large_deque(large)->count, &item);
    }
    struct put put;
    if (!members_put(large_members(large), element, &put)) return false;
    members_confirm(large_members(large), put);
    return true;
}

struct large *large_copy_of(struct store *store, const struct collection *collection) {
    struct large *large = large_create(store, collection->type);
    if (!large) return NULL;
    struct collection_walk walk;
    struct element element;
    bool is_copied = true;
    collection_walk_start(&walk, collection, 0, collection->count, FORWARD);
    while (is_copied && collection_walk_next(&walk, &element)) is_copied = large_add(large, &element);
    large_note_change(large);
    if (is_copied) return large;
    store_discard(&large->tenant);
    return NULL;
}

/* Lending. */

static void begin_handing_over(struct large *large) {
    large->lent_count = large_count(large);
    if (is_list(large))
        deque_lend(large_deque(large), large->borrower);
    else if (!members_lend(large_members(large), large->borrower))
        large->borrower->give_up(large->borrower);
}

void large_become_whole(struct large *large) {
    large->source->drop(large->source);
    large->source = NULL;
    large_note_change(large);
    if (large->borrower) begin_handing_over(large);
}

void large_lend(struct large *large, struct borrower *borrower) {
    assert(!large->borrower && !large->tenant.is_discarded);
    large->borrower = borrower;
    large->tenant.is_captured = true;
    if (!large->source) begin_handing_over(large);
}

bool large_lend_step(struct large *large) {
    assert(large->borrower && !large->source);
    bool has_more =
        is_list(large) ? deque_lend_step(large_deque(large)) : members_lend_step(large_members(large));
    recount(large);
    return has_more;
}

void large_end_loan(struct large *large) {
    if (is_list(large))
        deque_end_loan(large_deque(large));
    else
        members_end_loan(large_members(large));
    large->borrower = NULL;
    recount(large);
    store_end_capture(&large->tenant);
}
