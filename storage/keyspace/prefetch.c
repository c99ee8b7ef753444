/* On a large table a lookup is three cache misses, each of which needs the one before. Taking a batch of
 * keys through them a stage at a time lets the misses of a stage overlap. Spreading the stages among other
 * work is slower: a prefetch that misses the TLB holds up everything but other such prefetches. */
#include <assert.h>

#include "storage/collection/large.h"
#include "storage/keyspace/collections.h"
#include "storage/keyspace/internal.h"

enum { CHAIN_STEPS = 4, AT_ONCE = 64, LINE_BYTES = 64, MOST_RECORD_BYTES = 4 * LINE_BYTES };

static inline void prefetch_node(const struct table *live, uint32_t number) {
    prefetch(table_node(live, number));
    prefetch((const char *)table_node(live, number + 1) - 1);
}

static inline void prefetch_record(const struct table *live, const struct node *node) {
    const char *record = heap_address(&live->store->heap, node_block(node));
    size_t last = MIN(heap_slab(&live->store->heap, node_block(node))->block_size, MOST_RECORD_BYTES) - 1;
    prefetch(record);
    for (size_t at = LINE_BYTES; UNLIKELY(at < last); at += LINE_BYTES) prefetch(record + at);
    prefetch(record + last);
}

/* `count` hints whose chains' heads are on their way. The lists are made without branches: a mispredicted
 * one would keep the prefetches after it from starting. */
static ALWAYS_INLINE void prefetch_chains(struct key_hint **hints, size_t count) {
    struct key_hint *matched[AT_ONCE + 1];
    size_t open = 0;
    for (size_t i = 0; i < count; i++) {
        struct key_hint *hint = hints[open] = hints[i];
        hint->place.node = *hint->place.head;
        prefetch_node(hint->live, hint->place.node);
        open += hint->place.node != 0;
    }
    for (size_t step = 0; step < CHAIN_STEPS && open > 0; step++) {
        size_t matched_count = 0;
        count = open;
        open = 0;
        for (size_t i = 0; i < count; i++) {
            struct key_hint *hint = matched[matched_count] = hints[open] = hints[i];
            const struct node *node = table_node(hint->live, hint->place.node);
            bool matches = node->tag == hint->place.tag;
            matched_count += matches;
            open += !matches & (node->next != 0);
        }
        for (size_t i = 0; i < open; i++) {
            hints[i]->place.node = table_node(hints[i]->live, hints[i]->place.node)->next;
            prefetch_node(hints[i]->live, hints[i]->place.node);
        }
        for (size_t i = 0; i < matched_count; i++)
            prefetch_record(matched[i]->live, table_node(matched[i]->live, matched[i]->place.node));
    }
}

static inline struct frozen *backing_file_of(const struct key_hint *hint) {
    return hint->keys->backing->file;
}

static inline void prefetch_index_lines(struct key_hint **hints, size_t count) {
    for (size_t i = 0; i < count; i++)
        mapping_prefetch(&backing_file_of(hints[i])->mapping, hints[i]->search.next_read);
}

static inline void prefetch_frozen_record(const struct key_hint *hint) {
    const struct frozen *file = backing_file_of(hint);
    uint64_t offset = hint->search.next_read;
    size_t last = MIN(MAX(file->mean_record_bytes, FROZEN_FIRST_READ_BYTES), MOST_RECORD_BYTES) - 1;
    for (size_t at = 0; at < last; at += LINE_BYTES) mapping_prefetch(&file->mapping, offset + at);
    mapping_prefetch(&file->mapping, offset + last);
}

/* Once a layer has lost any key, a lookup also needs that key's bit. */
static inline void prefetch_gone_bit(const struct key_hint *hint) {
    const struct layer *layer = hint->keys->databases[hint->db].layer;
    if (layer->remaining == layer->table->keys) return;
    uint32_t ordinal = frozen_search_guess_ordinal(backing_file_of(hint), &hint->search);
    if (ordinal < layer->table->keys) prefetch((const char *)layer->gone.data + ordinal / 8);
}

static bool seems_live(const struct key_hint *hint) {
    return hint->live && hint->place.node && table_node(hint->live, hint->place.node)->tag == hint->place.tag;
}

/* Leaves in `hints` those that are worth searching for. Any other is left to its lookup. */
static size_t begin_frozen_searches(struct key_hint **hints, size_t count) {
    size_t begun = 0;
    for (size_t i = 0; i < count; i++) {
        struct key_hint *hint = hints[i];
        hint->is_searched = !seems_live(hint);
        if (!hint->is_searched) continue;
        hint->search = frozen_search_begin(hint->keys->databases[hint->db].layer->table, hint->key);
        hints[begun++] = hint;
    }
    return begun;
}

static void search_frozen(struct key_hint **hints, size_t count) {
    count = begin_frozen_searches(hints, count);
    prefetch_index_lines(hints, count);
    for (size_t i = 0; i < count; i++)
        frozen_search_bucket(backing_file_of(hints[i]), hints[i]->keys->databases[hints[i]->db].layer->table,
                             &hints[i]->search);
    prefetch_index_lines(hints, count);
    for (size_t i = 0; i < count; i++) frozen_search_slot(backing_file_of(hints[i]), &hints[i]->search);
    for (size_t i = 0; i < count; i++) prefetch_frozen_record(hints[i]);
    for (size_t i = 0; i < count; i++) prefetch_gone_bit(hints[i]);
}

static void prefetch_some(struct key_hint *hints, size_t count) {
    struct key_hint *live[AT_ONCE], *frozen[AT_ONCE];
    size_t live_count = 0, frozen_count = 0;
    for (struct key_hint *hint = hints; hint < hints + count; hint++) {
        const struct database *database = &hint->keys->databases[hint->db];
        hint->epoch = hint->keys->epoch;
        hint->live = database->live;
        if (hint->live) {
            hint->layout = hint->live->layout;
            hint->place = table_locate(hint->live, hint->key);

            live[live_count++] = hint;
        }
        if (database->layer) frozen[frozen_count++] = hint;
    }
    for (size_t i = 0; i < live_count; i++) prefetch(live[i]->place.head);
    prefetch_chains(live, live_count);
    if (UNLIKELY(frozen_count > 0)) search_frozen(frozen, frozen_count);
}

void keyspace_prefetch(struct key_hint *hints, size_t count) {
    for (size_t done = 0; done < count; done += AT_ONCE)
        prefetch_some(hints + done, MIN(count - done, AT_ONCE));
}

/* Members. They take the same stages, in their collections' own tables. */

void prefetch_members(const struct member_hint *members, size_t count) {
    struct key_hint hints[AT_ONCE], *open[AT_ONCE];
    assert(count <= AT_ONCE);
    for (size_t i = 0; i < count; i++) {
        open[i] = &hints[i];
        hints[i].live = &large_members(members[i].large)->table;
        hints[i].place = table_locate(hints[i].live, members[i].member);
    }
    for (size_t i = 0; i < count; i++) prefetch(hints[i].place.head);
    prefetch_chains(open, count);
}

/* The collection that the first stages seem to have led to, if it is worth prefetching in. */
static struct large *hinted_large(const struct key_hint *hint) {
    struct tenant *held = seems_live(hint) ? table_held_tenant(hint->live, hint->place.node) : NULL;
    struct large *large = held ? CONTAINER_OF(held, struct large, tenant) : NULL;
    return large && large->type != TYPE_LIST ? large : NULL;
}

void keyspace_prefetch_members(const struct key_hint *const *hints, const struct slice *members,
                               size_t count) {
    struct member_hint found[AT_ONCE];
    size_t found_count = 0;
    for (size_t i = 0; i < count && found_count < AT_ONCE; i++) {
        found[found_count] = (struct member_hint){hinted_large(hints[i]), members[i]};
        if (found[found_count].large) found_count++;
    }
    prefetch_members(found, found_count);
}
