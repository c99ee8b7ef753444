/* On a large table a lookup is three cache misses, each of which needs the one before. Taking a batch of
 * keys through them a stage at a time lets the misses of a stage overlap. */
#include "storage/keyspace/internal.h"

enum { CHAIN_STEPS = 3, AT_ONCE = 64, LINE_BYTES = 64, MOST_RECORD_BYTES = 4 * LINE_BYTES };

static void prefetch_record(const struct table *live, const struct node *node) {
    const char *record = heap_address(&live->heap, node_block(node));
    size_t size = MIN(heap_segment(&live->heap, node_block(node))->block_size, MOST_RECORD_BYTES);
    for (size_t at = 0; at < size; at += LINE_BYTES) prefetch(record + at);
    prefetch(record + size - 1);
}

/* `count` hints whose chains' heads are on their way. */
static void prefetch_chains(struct key_hint **hints, size_t count) {
    const struct node *nodes[AT_ONCE];
    size_t open = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t first = *hints[i]->place.head;
        hints[open] = hints[i];
        nodes[open] = table_node(hints[i]->live, first);
        prefetch(nodes[open]);
        prefetch((const char *)(nodes[open] + 1) - 1);
        open += first != 0;
    }
    for (size_t step = 0; step < CHAIN_STEPS && open > 0; step++) {
        count = open;
        open = 0;
        for (size_t i = 0; i < count; i++) {
            if (nodes[i]->tag == hints[i]->place.tag) {
                prefetch_record(hints[i]->live, nodes[i]);
            } else if (nodes[i]->next) {
                hints[open] = hints[i];
                nodes[open] = table_node(hints[i]->live, nodes[i]->next);
                prefetch(nodes[open++]);
            }
        }
    }
}

static const struct frozen_table *frozen_table_for(const struct key_hint *hint) {
    return hint->keys->databases[hint->db].layer->table;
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
            prefetch(hint->place.head);
            live[live_count++] = hint;
        }
        if (database->layer) {
            hint->search = frozen_search_begin(hint->keys->base->file, database->layer->table, hint->key);
            frozen[frozen_count++] = hint;
        }
    }
    for (size_t i = 0; i < frozen_count; i++)
        frozen_search_bucket(frozen[i]->keys->base->file, frozen_table_for(frozen[i]), &frozen[i]->search);
    prefetch_chains(live, live_count);
    for (size_t i = 0; i < frozen_count; i++)
        frozen_search_slot(frozen[i]->keys->base->file, frozen_table_for(frozen[i]), &frozen[i]->search);
}

void keyspace_prefetch(struct key_hint *hints, size_t count) {
    for (size_t done = 0; done < count; done += AT_ONCE)
        prefetch_some(hints + done, MIN(count - done, AT_ONCE));
}
