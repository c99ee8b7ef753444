/* A scan takes the frozen layer first, slot by slot, then the live nodes from the top down. Keys only ever
 * move from the layer to the live table and down within it, so none can slip behind the cursor. A cursor
 * from before the database was swapped or restored starts over. */
#include "storage/keyspace/internal.h"

enum { POSITION_BITS = 36, GENERATION_SHIFT = POSITION_BITS + 1, RANDOM_KEY_TRIES = 200 };

#define IN_LAYER ((uint64_t)1 << POSITION_BITS)
#define POSITION_MASK (IN_LAYER - 1)

static enum status frozen_key_at(struct keyspace *keys, const struct layer *layer, uint64_t slot,
                                 struct slice *key) {
    struct frozen_record record;
    enum status status = frozen_at_slot(keys->base->file, layer->table, slot, &keys->reading->head, &record);
    if (status != STATUS_OK) return status;
    *key = record.entry.key;
    return layer_has(layer, record.ordinal) && !deadline_has_passed(record.entry.deadline, keys->now_ms)
               ? STATUS_OK
               : STATUS_MISSING;
}

static enum status live_key_at(const struct keyspace *keys, const struct table *live, uint32_t node,
                               struct slice *key) {
    struct entry entry = table_entry(live, node);
    *key = entry.key;
    return deadline_has_passed(entry.deadline, keys->now_ms) ? STATUS_MISSING : STATUS_OK;
}

enum status keyspace_scan(struct keyspace *keys, unsigned db, uint64_t *cursor, uint64_t effort,
                          void (*visit)(void *context, struct slice key), void *context) {
    const struct database *database = &keys->databases[db];
    uint64_t generation = (uint64_t)database->generation << GENERATION_SHIFT;
    if (*cursor == 0 || *cursor >> GENERATION_SHIFT != database->generation) *cursor = IN_LAYER;
    uint64_t position = *cursor & POSITION_MASK;
    struct slice key;

    if (*cursor & IN_LAYER) {
        /* Half of all slots are empty, so eight of them count as one key. */
        for (; database->layer && position < database->layer->table->slots; position++) {
            if (effort == 0) {
                *cursor = generation | IN_LAYER | position;
                return STATUS_OK;
            }
            enum status status = frozen_key_at(keys, database->layer, position, &key);
            if (status == STATUS_OK)
                visit(context, key);
            else if (status != STATUS_MISSING)
                return status;
            effort -= status == STATUS_OK || position % 8 == 7;
        }
        position = POSITION_MASK;
    }
    uint32_t node = database->live ? (uint32_t)MIN(position, database->live->count) : 0;
    for (; node > 0 && effort > 0; node--, effort--) {
        if (node > 8) prefetch(table_record(database->live, node - 8));
        if (live_key_at(keys, database->live, node, &key) == STATUS_OK) visit(context, key);
    }
    *cursor = node > 0 ? generation | node : 0;
    return STATUS_OK;
}

/* Places are the live nodes and then the layer's slots. Each key has one, so a random place that holds a
 * key holds a uniformly random one. */
static enum status key_at(struct keyspace *keys, const struct database *database, uint64_t place,
                          struct slice *key) {
    uint32_t live_count = database->live ? database->live->count : 0;
    if (place < live_count) return live_key_at(keys, database->live, (uint32_t)place + 1, key);
    return database->layer ? frozen_key_at(keys, database->layer, place - live_count, key) : STATUS_MISSING;
}

/* The next two are for when nearly every key has expired or gone, and any will do. They reclaim what they
 * pass over, so that no later call passes over it again. */

static enum status last_live_key(struct keyspace *keys, unsigned db, struct slice *key) {
    for (const struct table *live = keys->databases[db].live; live && live->count > 0;) {
        if (live_key_at(keys, live, live->count, key) == STATUS_OK) return STATUS_OK;
        keyspace_remove_node(keys, db, live->count, EFFECT_EXPIRED);
    }
    return STATUS_MISSING;
}

static enum status first_frozen_key(struct keyspace *keys, struct layer *layer, struct slice *key) {
    for (; layer->remaining > 0 && layer->first_slot < layer->table->slots; layer->first_slot++) {
        struct frozen_record record;
        enum status status =
            frozen_at_slot(keys->base->file, layer->table, layer->first_slot, &keys->reading->head, &record);
        if (status == STATUS_MISSING || (status == STATUS_OK && !layer_has(layer, record.ordinal))) continue;
        if (status != STATUS_OK) return status;
        *key = record.entry.key;
        if (!deadline_has_passed(record.entry.deadline, keys->now_ms)) return STATUS_OK;
        base_expire_key(keys, layer, &record);
    }
    return STATUS_MISSING;
}

enum status keyspace_random_key(struct keyspace *keys, unsigned db, struct slice *key) {
    const struct database *database = &keys->databases[db];
    uint64_t places =
        (database->live ? database->live->count : 0) + (database->layer ? database->layer->table->slots : 0);
    enum status status = STATUS_MISSING;
    for (size_t tries = 0; places > 0 && tries < RANDOM_KEY_TRIES && status == STATUS_MISSING; tries++)
        status = key_at(keys, database, random_below(&keys->random, places), key);
    if (status == STATUS_MISSING) status = last_live_key(keys, db, key);
    return status == STATUS_MISSING && database->layer ? first_frozen_key(keys, database->layer, key)
                                                       : status;
}
