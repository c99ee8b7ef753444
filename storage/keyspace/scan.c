/* A scan takes the frozen layer first, slot by slot, then the live nodes from the top down. Keys only ever
 * move from the layer to the live table and down within it, so none can slip behind the cursor. A cursor
 * from before the database was swapped or restored starts over. */
#include <assert.h>

#include "storage/keyspace/internal.h"

enum { POSITION_BITS = 36, GENERATION_SHIFT = POSITION_BITS + 1, RANDOM_KEY_TRIES = 200 };

enum {
    SLOTS_PER_EFFORT = 8, /* half of all slots are empty, so several count as one key */
    MOST_SLOTS_WANTED = 1024,
};

#define IN_LAYER ((uint64_t)1 << POSITION_BITS)
#define POSITION_MASK (IN_LAYER - 1)

/* These two reclaim a key that has expired, so that none which a client has seen gone is left for the clock
 * to bring back. That may take the layer away, or move the last live node down to this one. */

static enum status frozen_entry_at(struct keyspace *keys, struct layer *layer, uint64_t slot,
                                   struct entry *entry) {
    struct frozen_record record;
    enum status status =
        frozen_at_slot(keys->backing->file, layer->table, slot, &keys->reading->head, &record);
    if (status != STATUS_OK) return status;
    if (!layer_has(layer, record.ordinal)) return STATUS_MISSING;
    *entry = record.entry;
    if (!deadline_has_passed(record.entry.deadline, keys->now_ms)) return STATUS_OK;
    backing_expire_key(keys, layer, &record);
    return STATUS_MISSING;
}

static enum status live_entry_at(struct keyspace *keys, unsigned db, uint32_t node, struct entry *entry) {
    *entry = table_entry(keys->databases[db].live, node);
    if (!deadline_has_passed(entry->deadline, keys->now_ms)) return STATUS_OK;
    keyspace_drop_node(keys, db, node, EFFECT_EXPIRED);
    return STATUS_MISSING;
}

/* Wants the slots that a scan would go on to, so that their reads overlap. */
static void probe_slots(struct keyspace *keys, const struct layer *layer, uint64_t first, uint64_t effort) {
    uint64_t count =
        effort < MOST_SLOTS_WANTED / SLOTS_PER_EFFORT ? effort * SLOTS_PER_EFFORT : MOST_SLOTS_WANTED;
    struct frozen_record record;
    for (uint64_t slot = first; slot < MIN(first + count, layer->table->slots); slot++)
        frozen_at_slot(keys->backing->file, layer->table, slot, &keys->reading->head, &record);
}

/* Advances *slot until the layer or the effort runs out, or a read fails. */
static enum status scan_layer(struct keyspace *keys, unsigned db, uint64_t *slot, uint64_t *effort,
                              void (*visit)(void *context, const struct entry *entry), void *context) {
    const struct database *database = &keys->databases[db];
    for (; *effort > 0 && database->layer && *slot < database->layer->table->slots; ++*slot) {
        struct entry entry;
        enum status status = frozen_entry_at(keys, database->layer, *slot, &entry);
        if (status != STATUS_OK && status != STATUS_MISSING) return status;
        if (status == STATUS_OK) visit(context, &entry);
        if (status == STATUS_OK || *slot % SLOTS_PER_EFFORT == SLOTS_PER_EFFORT - 1) --*effort;
    }
    return STATUS_OK;
}

enum status keyspace_scan(struct keyspace *keys, unsigned db, uint64_t *cursor, uint64_t effort,
                          void (*visit)(void *context, const struct entry *entry), void *context) {
    assert(db < keys->database_count);
    const struct database *database = &keys->databases[db];
    uint64_t generation = (uint64_t)database->generation << GENERATION_SHIFT;
    if (*cursor == 0 || *cursor >> GENERATION_SHIFT != database->generation) *cursor = IN_LAYER;
    uint64_t position = *cursor & POSITION_MASK;
    struct entry entry;

    if (*cursor & IN_LAYER) {
        uint64_t first = position;
        enum status status = scan_layer(keys, db, &position, &effort, visit, context);
        if (status == STATUS_COLD && position - first >= MOST_SLOTS_WANTED) {
            gate_drop_wants(keys->backing->file->residency.gate); /* that is enough for one call */
        } else if (status == STATUS_COLD) {
            probe_slots(keys, database->layer, position + 1, effort);
            return status;
        } else if (status != STATUS_OK) {
            return status;
        }
        if (database->layer && position < database->layer->table->slots) {
            *cursor = generation | IN_LAYER | position;
            return STATUS_OK;
        }
        position = POSITION_MASK;
    }
    uint32_t node = database->live ? (uint32_t)MIN(position, database->live->count) : 0;
    for (; node > 0 && effort > 0; node--, effort--) {
        if (node > 8) prefetch(table_record(database->live, node - 8));
        if (live_entry_at(keys, db, node, &entry) == STATUS_OK) visit(context, &entry);
    }
    *cursor = node > 0 ? generation | node : 0;
    return STATUS_OK;
}

/* Places are the live nodes and then the layer's slots. Each key has one, so a random place that holds a
 * key holds a uniformly random one. */
static enum status entry_at(struct keyspace *keys, unsigned db, uint64_t place, struct entry *entry) {
    const struct database *database = &keys->databases[db];
    uint32_t live_count = database->live ? database->live->count : 0;
    if (place < live_count) return live_entry_at(keys, db, (uint32_t)place + 1, entry);
    return frozen_entry_at(keys, database->layer, place - live_count, entry);
}

static uint64_t count_places(const struct database *database) {
    return (database->live ? database->live->count : 0) +
           (database->layer ? database->layer->table->slots : 0);
}

/* Wants the places that the next tries would pick. */
static void probe_places(struct keyspace *keys, unsigned db, struct random random, size_t count) {
    const struct database *database = &keys->databases[db];
    uint32_t live_count = database->live ? database->live->count : 0;
    struct frozen_record record;
    while (count-- > 0) {
        uint64_t place = random_below(&random, count_places(database));
        if (place >= live_count)
            frozen_at_slot(keys->backing->file, database->layer->table, place - live_count,
                           &keys->reading->head, &record);
    }
}

/* The next two are for when nearly every key has expired or gone, and any will do. No later call passes over
 * the same keys again, unless the owner has refused to let them go. */

static enum status last_live_key(struct keyspace *keys, unsigned db, struct entry *entry) {
    const struct table *live = keys->databases[db].live;
    for (uint32_t node = live ? live->count : 0; node > 0; node--)
        if (live_entry_at(keys, db, node, entry) == STATUS_OK) return STATUS_OK;
    return STATUS_MISSING;
}

static enum status first_frozen_key(struct keyspace *keys, struct layer *layer, struct entry *entry) {
    uint64_t began = layer->first_slot;
    for (uint64_t slot = began; layer->remaining > 0 && slot < layer->table->slots; slot++) {
        struct frozen_record record;
        enum status status =
            frozen_at_slot(keys->backing->file, layer->table, slot, &keys->reading->head, &record);
        if (status == STATUS_COLD) {
            if (layer->first_slot > began) gate_note_progress(keys->backing->file->residency.gate);
            probe_slots(keys, layer, slot + 1, MOST_SLOTS_WANTED);
        }
        if (status != STATUS_OK && status != STATUS_MISSING) return status;
        if (status == STATUS_OK && layer_has(layer, record.ordinal)) {
            *entry = record.entry;
            if (!deadline_has_passed(record.entry.deadline, keys->now_ms)) return STATUS_OK;
            if (!backing_expire_key(keys, layer, &record)) continue;
        }
        if (layer->first_slot == slot) layer->first_slot++;
    }
    return STATUS_MISSING;
}

static enum status random_entry(struct keyspace *keys, unsigned db, struct random random,
                                struct entry *entry) {
    assert(db < keys->database_count);
    const struct database *database = &keys->databases[db];
    enum status status = STATUS_MISSING;
    for (size_t tries = 0; tries < RANDOM_KEY_TRIES && status == STATUS_MISSING; tries++) {
        uint64_t places = count_places(database);
        if (places > 0) status = entry_at(keys, db, random_below(&random, places), entry);
        if (status == STATUS_COLD) probe_places(keys, db, random, tries); /* so each wait doubles the tries */
    }
    if (status == STATUS_MISSING) status = last_live_key(keys, db, entry);
    return status == STATUS_MISSING && database->layer ? first_frozen_key(keys, database->layer, entry)
                                                       : status;
}

enum status keyspace_random_key(struct keyspace *keys, unsigned db, struct random random, struct slice *key) {
    struct entry entry;
    enum status status = random_entry(keys, db, random, &entry);
    if (status == STATUS_OK) *key = entry.key;
    return status;
}
