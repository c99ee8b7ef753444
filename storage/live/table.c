#include "storage/live/table.h"

#include <assert.h>

#include "storage/live/resize.h"

_Static_assert(sizeof(struct node) == 12, "bytes per key depend on it");

/* The node array's size for `count` keys: in steps of an eighth at first, later of one huge page. */
static size_t node_bytes_for(size_t count) {
    enum { FEWEST_NODES = 32 };
    size_t bytes = (count + 1) * sizeof(struct node);
    if (bytes >= 4 * HUGE_PAGE_BYTES) return round_up(bytes, HUGE_PAGE_BYTES);
    return MAX(bytes + bytes / 8, FEWEST_NODES * sizeof(struct node));
}

bool table_reserve(struct table *table, size_t new_keys, bool with_deadlines) {
    size_t count = table->count + new_keys;
    if (UNLIKELY(count > TABLE_MAX_KEYS)) return false;
    if (UNLIKELY((count + 1) * sizeof(struct node) > table->nodes.size)) {
        if (!array_resize(&table->nodes, table->array_heap, node_bytes_for(count))) return false;
        array_prefer_huge_pages(&table->nodes);
    }
    return !with_deadlines || deadlines_reserve(&table->deadlines, count + 1);
}

static bool is_unsaved(const struct capture *capture, uint32_t number) {
    return number <= capture->pending && !bit_is_set(capture->saved, number);
}

static void before_change(struct table *table, uint32_t number) {
    struct capture *capture = table->capture;
    if (LIKELY(!capture) || !is_unsaved(capture, number)) return;
    bit_set(capture->saved, number);
    capture->save(capture, number);
}

void table_prepare_change(struct table *table, uint32_t node) {
    before_change(table, node);
}

static inline size_t block_bytes(const struct table *table, uint32_t number) {
    return heap_slab(&table->store->heap, node_block(table_node(table, number)))->block_size;
}

/* Tells any tenant that the node holds whether it has a deadline, and returns the bytes of both. */
static inline size_t mark_expiring(struct table *table, uint32_t number, bool has_deadline) {
    struct tenant *held = table_held_tenant(table, number);
    table_node(table, number)->has_deadline = has_deadline;
    if (UNLIKELY(held != NULL)) held->has_deadline = has_deadline;
    return block_bytes(table, number) + (held ? held->bytes : 0);
}

static inline void forget_deadline(struct table *table, uint32_t number) {
    if (LIKELY(!table_node(table, number)->has_deadline)) return;
    table->with_deadline--;
    table->tenant.expiring_bytes -= mark_expiring(table, number, false);
    table->deadline_sum -= table_entry(table, number).deadline;
}

static void note_deadline(struct table *table, uint32_t number, int64_t deadline) {
    if (LIKELY(deadline == NO_DEADLINE)) return;
    table->with_deadline++;
    table->tenant.expiring_bytes += mark_expiring(table, number, true);
    table->deadline_sum += deadline;
    deadlines_note(&table->deadlines, number, deadline);
}

/* Just before a record is rewritten in its block. */
static ALWAYS_INLINE void change_deadline(struct table *table, uint32_t number, int64_t deadline) {
    if (LIKELY(!table_node(table, number)->has_deadline && deadline == NO_DEADLINE)) return;
    if (table_node(table, number)->has_deadline && deadline != NO_DEADLINE) {
        table->deadline_sum += deadline - table_entry(table, number).deadline;
        deadlines_note(&table->deadlines, number, deadline);
    } else {
        forget_deadline(table, number);
        note_deadline(table, number, deadline);
    }
}

heap_ref table_stage(struct table *table, const struct entry *entry) {
    heap_ref block = heap_allocate(&table->store->heap, record_size(entry));
    if (LIKELY(block)) record_write(heap_address(&table->store->heap, block), entry);
    return block;
}

/* Adds a node's record to the table's sums. */
static inline void count_in(struct table *table, uint32_t number) {
    struct entry entry = table_entry(table, number);
    table->tenant.bytes += block_bytes(table, number);
    if (UNLIKELY(entry.form == FORM_LARGE)) {
        struct tenant *held = entry_tenant(&entry);
        assert(!held->holder && !held->is_discarded);
        held->holder = &table->tenant;
        table->tenant.bytes += held->bytes;
        table->held++;
    }
    assert(entry.deadline == NO_DEADLINE || deadlines_has_room(&table->deadlines, number));
    note_deadline(table, number, entry.deadline);
}

/* The reverse. Returns the tenant that it held, which the caller now owns, or NULL. */
static inline struct tenant *count_out(struct table *table, uint32_t number) {
    struct tenant *held = table_held_tenant(table, number);
    forget_deadline(table, number);
    assert(block_bytes(table, number) <= table->tenant.bytes);
    table->tenant.bytes -= block_bytes(table, number);
    if (LIKELY(!held)) return NULL;
    held->holder = NULL;
    table->tenant.bytes -= held->bytes;
    table->held--;
    return held;
}

static void replace_record(struct table *table, uint32_t number, heap_ref staged) {
    struct node *node = table_node(table, number);
    struct tenant *held = count_out(table, number);
    heap_free(&table->store->heap, node_block(node));
    node_set_block(node, staged);
    count_in(table, number);
    if (UNLIKELY(held != NULL) && !held->holder) store_discard(held); /* unless the new record has it too */
}

heap_ref table_exchange(struct table *table, uint32_t node, heap_ref staged) {
    heap_ref old = node_block(table_node(table, node));
    before_change(table, node);
    table->tenant.bytes -= block_bytes(table, node);
    node_set_block(table_node(table, node), staged);
    table->tenant.bytes += block_bytes(table, node);
    return old;
}

uint32_t table_commit(struct table *table, struct place place, heap_ref staged) {
    if (place.node) {
        before_change(table, place.node);
        replace_record(table, place.node, staged);
        return place.node;
    }
    uint32_t number = ++table->count;
    assert(((size_t)number + 1) * sizeof(struct node) <= table->nodes.size); /* table_reserve came first */
    struct node *node = table_node(table, number);
    *node = (struct node){.next = *place.head, .tag = place.tag};
    node_set_block(node, staged);
    *place.head = number;
    count_in(table, number);
    resize_after_change(table, place.chain_length + 1U);
    return number;
}

uint32_t table_commit_in_place(struct table *table, struct place place, heap_ref staged) {
    enum { LONGEST_COPIED = 256 };
    _Static_assert(LONGEST_COPIED <= HEAP_LARGEST_SHARED, "a large block may be pinned");
    struct heap *heap = &table->store->heap;
    size_t size = heap_slab(heap, staged)->block_size;
    if (!place.node || size > LONGEST_COPIED || size != block_bytes(table, place.node) ||
        table_held_tenant(table, place.node))
        return table_commit(table, place, staged);
    before_change(table, place.node);
    forget_deadline(table, place.node);
    memcpy(table_record(table, place.node), heap_address(heap, staged), size);
    heap_free(heap, staged);
    return place.node;
}

static ALWAYS_INLINE bool replace(struct table *table, uint32_t node, struct entry entry, bool holds_tenant) {
    if (entry.deadline != NO_DEADLINE && !table_reserve(table, 0, true)) return false;
    before_change(table, node); /* this may pin the record, so it comes before the test below */
    bool fits = heap_can_reuse(&table->store->heap, node_block(table_node(table, node)), record_size(&entry));
    if (LIKELY(fits && !holds_tenant)) {
        change_deadline(table, node, entry.deadline);
        record_write(table_record(table, node), &entry);
        return true;
    }
    heap_ref staged = heap_allocate(&table->store->heap, record_size(&entry));
    if (!staged) return false;
    record_write(heap_address(&table->store->heap, staged), &entry);
    replace_record(table, node, staged);
    return true;
}

static NEVER_INLINE bool replace_any(struct table *table, uint32_t node, const struct entry *entry) {
    return replace(table, node, *entry, entry->form == FORM_LARGE || table_held_tenant(table, node));
}

/* The second call is compiled for strings alone. */
bool table_replace(struct table *table, uint32_t node, const struct entry *entry) {
    if (UNLIKELY(entry->type != TYPE_STRING || table->held > 0)) return replace_any(table, node, entry);
    return replace(table, node, (struct entry){entry->key, entry->value, entry->deadline}, false);
}

uint32_t table_put(struct table *table, struct place place, const struct entry *entry) {
    if (place.node) return table_replace(table, place.node, entry) ? place.node : 0;
    heap_ref staged = table_reserve(table, 1, entry->deadline != NO_DEADLINE) ? table_stage(table, entry) : 0;
    return staged ? table_commit(table, place, staged) : 0;
}

bool table_shorten(struct table *table, uint32_t node, const struct entry *entry) {
    assert(record_size(entry) <= block_bytes(table, node) && !table_held_tenant(table, node));
    if (table_replace(table, node, entry)) return true;
    if (heap_slab(&table->store->heap, node_block(table_node(table, node)))->pinned) return false;
    record_write(table_record(table, node), entry);
    return true;
}

/* Whether the node's block can be rewritten to hold `size` bytes, if need be by enlarging it. */
static bool fit_block(struct table *table, uint32_t number, size_t size) {
    struct heap *heap = &table->store->heap;
    heap_ref block = node_block(table_node(table, number));
    if (LIKELY(heap_can_reuse(heap, block, size))) return true;
    size_t old_bytes = block_bytes(table, number);
    if (!heap_enlarge(heap, block, size)) return false;
    size_t added = block_bytes(table, number) - old_bytes;
    table->tenant.bytes += added;
    if (table_node(table, number)->has_deadline) table->tenant.expiring_bytes += added;
    return true;
}

/* Gives an entry a new deadline and a value length no shorter than before, keeping its bytes. Returns the
 * value, or NULL when memory has run out. */
static char *reshape(struct table *table, uint32_t number, size_t length, int64_t deadline) {
    assert(number >= 1 && number <= table->count);
    if (!table_reserve(table, 0, deadline != NO_DEADLINE)) return NULL;
    before_change(table, number);
    struct entry old = table_entry(table, number), new = old;
    new.value = (struct slice){NULL, length};
    new.deadline = deadline;
    assert(length >= old.value.length);

    if (record_header_size(&new) == record_header_size(&old) && fit_block(table, number, record_size(&new))) {
        change_deadline(table, number, deadline);
        return record_write_around_key(table_record(table, number), &new) + new.key.length;
    }
    heap_ref staged = table_stage(table, &new);
    if (!staged) return NULL;
    char *value = table_staged_value(table, staged);
    store_bytes(value, old.value.data, old.value.length);
    replace_record(table, number, staged);
    return value;
}

bool table_patch(struct table *table, uint32_t node, size_t offset, struct slice bytes) {
    struct entry old = table_entry(table, node);
    char *value = reshape(table, node, MAX(old.value.length, offset + bytes.length), old.deadline);
    if (!value) return false;
    if (offset > old.value.length) memset(value + old.value.length, 0, offset - old.value.length);
    store_bytes(value + offset, bytes.data, bytes.length);
    return true;
}

bool table_insert(struct table *table, uint32_t node, size_t offset, struct slice bytes) {
    struct entry old = table_entry(table, node);
    assert(offset <= old.value.length);
    char *value = reshape(table, node, old.value.length + bytes.length, old.deadline);
    if (!value) return false;
    memmove(value + offset + bytes.length, value + offset, old.value.length - offset);
    store_bytes(value + offset, bytes.data, bytes.length);
    return true;
}

bool table_set_deadline(struct table *table, uint32_t node, int64_t deadline) {
    return reshape(table, node, table_entry(table, node).value.length, deadline) != NULL;
}

/* The link in a chain that leads to this node, or to where it would go. */
static uint32_t *link_to(const struct table *table, uint32_t *head, uint32_t number) {
    while (*head > number) head = &table_node(table, *head)->next;
    return head;
}

/* The chain for a node with this number, given where its key belongs in `slots`. */
static struct place chain_for(const struct table *table, uint32_t number, struct place in_slots) {
    if (LIKELY(number > table->moved)) return in_slots;
    return slots_locate(table->next_slots, record_key(table_record(table, number)));
}

static void unlink_node(struct table *table, uint32_t number, struct place in_slots) {
    uint32_t *link = link_to(table, chain_for(table, number, in_slots).head, number);
    assert(*link == number);
    *link = table_node(table, number)->next;
}

static void move_node_down(struct table *table, uint32_t from, uint32_t to) {
    struct entry entry = table_entry(table, from);
    struct place in_slots = table_locate(table, entry.key);
    unlink_node(table, from, in_slots);
    struct node *node = table_node(table, to);
    *node = *table_node(table, from);
    struct place chain = chain_for(table, to, in_slots);
    uint32_t *link = link_to(table, chain.head, to);
    node->next = *link;
    node->tag = chain.tag;
    *link = to;
    if (entry.deadline != NO_DEADLINE) deadlines_note(&table->deadlines, to, entry.deadline);
    /* The removal has just marked `to` as saved, but the node that takes its number may not be. */
    if (table->capture && is_unsaved(table->capture, from)) bit_clear(table->capture->saved, to);
}

/* Removals come in crowds, and each will have to link the last node in again. */
static void prefetch_last_nodes(const struct table *table) {
    if (table->count < 4 * KIB) return;
    prefetch(table_record(table, table->count - 4));
    prefetch(table_locate(table, record_key(table_record(table, table->count - 2))).head);
    prefetch(table_node(table, table_node(table, table->count - 2)->next));
}

/* Returns the node's record, which the caller now owns, with any tenant that it holds. */
static heap_ref remove_node(struct table *table, struct place place) {
    assert(place.node >= 1 && place.node <= table->count);
    heap_ref block = node_block(table_node(table, place.node));
    assert(heap_slab(&table->store->heap, block)->live > 0);
    before_change(table, place.node);
    count_out(table, place.node);
    unlink_node(table, place.node, place);
    if (place.node != table->count) move_node_down(table, table->count, place.node);
    table->count--;
    if (table->capture) table->capture->pending = MIN(table->capture->pending, table->count);
    prefetch_last_nodes(table);
    resize_after_change(table, 0);
    return block;
}

void table_remove_sparing_tenant(struct table *table, struct place place) {
    heap_free(&table->store->heap, remove_node(table, place));
}

void table_remove(struct table *table, struct place place) {
    struct tenant *held = table_held_tenant(table, place.node);
    table_remove_sparing_tenant(table, place);
    if (UNLIKELY(held != NULL)) store_discard(held);
}

heap_ref table_take_as(struct table *table, struct place place, struct slice key) {
    before_change(table, place.node); /* this may pin the record, so it comes before the test below */
    struct entry entry = table_entry(table, place.node);
    entry.key = key;
    if (!heap_can_keep_large(&table->store->heap, node_block(table_node(table, place.node)),
                             record_size(&entry))) {
        heap_ref staged = table_stage(table, &entry);
        if (staged) table_remove_sparing_tenant(table, place);
        return staged;
    }
    heap_ref block = remove_node(table, place);
    char *record = heap_address(&table->store->heap, block);
    char *value = record + record_header_size(&entry) + key.length;
    if (value != entry.value.data) memmove(value, entry.value.data, entry.value.length);
    store_bytes(record_write_around_key(record, &entry), key.data, key.length);
    return block;
}

/* From the top down, so that a removal moves no node still to come. */
bool table_sweep_run(struct table *table, size_t run, int64_t now_ms,
                     bool (*remove)(void *context, uint32_t node), void *context) {
    size_t first = MAX(run * NODES_PER_RUN, 1), last = MIN((run + 1) * NODES_PER_RUN - 1, table->count);
    for (size_t node = first; node <= last; node++)
        if (table_node(table, (uint32_t)node)->has_deadline) prefetch(table_record(table, (uint32_t)node));

    /* The bound is rebuilt from the keys that stay and from those that removals move in. */
    deadlines_correct(&table->deadlines, run, NO_DEADLINE);
    bool is_allowed = true;
    for (uint32_t node = (uint32_t)last; node >= first; node--) {
        if (!table_node(table, node)->has_deadline) continue;
        int64_t deadline = table_entry(table, node).deadline;
        assert(deadline != NO_DEADLINE); /* the node and its record agree */
        if (is_allowed && deadline_has_passed(deadline, now_ms)) {
            is_allowed = remove(context, node);
            if (is_allowed) continue;
        }
        deadlines_note(&table->deadlines, node, deadline);
    }
    return is_allowed;
}

static bool has_spare_nodes(const struct table *table) {
    size_t needed = node_bytes_for(table->count);
    return table->nodes.size > needed + MIN(needed / 2, HUGE_PAGE_BYTES);
}

bool table_wants_upkeep(const struct table *table) {
    return table_is_resizing(table) || has_spare_nodes(table);
}

static bool trim_nodes(struct table *table) {
    size_t size = table->nodes.size, needed = node_bytes_for(table->count);
    if (!has_spare_nodes(table)) return false;
    deadlines_shrink(&table->deadlines, table->count + 1);
    return array_resize(&table->nodes, table->array_heap,
                        size > needed + 2 * HUGE_PAGE_BYTES ? size - 2 * HUGE_PAGE_BYTES : needed);
}

bool table_upkeep(struct table *table) {
    if (!table_is_resizing(table)) return trim_nodes(table);
    resize_step(table);
    return true;
}

size_t table_memory(const struct table *table) {
    return sizeof *table + table->count * sizeof(struct node) + resize_memory(table) +
           table->deadlines.runs.size;
}

size_t table_memory_reserved(const struct table *table) {
    size_t nodes = table->count * sizeof(struct node);
    return sizeof *table + nodes + MIN(nodes / 8, HUGE_PAGE_BYTES) + resize_memory_reserved(table) +
           table->deadlines.runs.size;
}

size_t table_memory_in_heap(const struct table *table) {
    return array_bytes_in_heap(&table->nodes) + array_bytes_in_heap(&table->slots.heads) +
           (table->next_slots ? array_bytes_in_heap(&table->next_slots->heads) : 0);
}
