/* The keyspace's life, and what happens to whole databases. */
#include <assert.h>
#include <stdlib.h>

#include "storage/keyspace/internal.h"
#include "storage/keyspace/loads.h"

struct keyspace *keyspace_create(unsigned databases, struct random random) {
    assert(databases >= 1 && databases <= MAX_DATABASES);
    struct keyspace *keys = calloc(1, sizeof *keys);
    if (!keys) return NULL;
    keys->databases = calloc(databases, sizeof *keys->databases);
    if (!keys->databases) {
        free(keys);
        return NULL;
    }
    keys->database_count = databases;
    keys->random = random;
    keys->epoch = random_next(&keys->random); /* a hint for a keyspace that was at this address must miss */
    keys->eviction = EVICTION_DEFAULTS;
    keys->allowance = SIZE_MAX;
    keys->reading = &keys->own_reading;
    keys->home = keys;
    loads_init(&keys->loads);
    store_init(&keys->store, &keys->random);
    return keys;
}

void keyspace_destroy(struct keyspace *keys) {
    if (!keys) return;
    assert(!keys->is_freezing);
    backing_destroy(keys->backing);
    store_deinit(&keys->store);
    frozen_scratch_trim(&keys->own_reading, 0);
    buffer_release(&keys->write_head);
    editor_space_trim(&keys->editing, 0);
    free(keys->databases);
    free(keys);
}

void keyspace_set_time(struct keyspace *keys, int64_t now_ms) {
    if (now_ms > keys->clock_ms) keys->steady_ms += now_ms - keys->clock_ms;
    keys->now_ms = keys->clock_ms = now_ms;
    keys->access_stamp = access_for_idle_time(keys->steady_ms, 0);
}

void keyspace_set_owner(struct keyspace *keys, struct keyspace_owner owner) {
    keys->owner = owner;
}

void keyspace_set_eviction(struct keyspace *keys, struct eviction_settings eviction) {
    keys->eviction = eviction;
}

void keyspace_set_passive(struct keyspace *keys, bool is_passive) {
    keys->is_passive = is_passive;
}

void keyspace_set_limit(struct keyspace *keys, size_t bytes) {
    keys->limit = bytes;
    keys->store.heap.frugal = bytes > 0;
}

/* A half-thawed copy of the claim's own key would be wasted, and must not stand in its way. */
NEVER_INLINE void keyspace_refuse_claim(struct keyspace *keys, const struct claim *claim) {
    const struct partial_thaw *partial = keys->backing ? &keys->backing->partial : NULL;
    keys->refused = *claim;
    if (partial && partial->table && partial->table == keys->databases[claim->db].live &&
        slice_equals(record_key(heap_address(&keys->store.heap, partial->staged)), claim->key))
        backing_abandon_partial(keys->backing);
}

void keyspace_reset_counters(struct keyspace *keys) {
    keys->expired_keys = keys->evicted_keys = 0;
}

void keyspace_note_checkpoint(struct keyspace *keys, int64_t instant_ms) {
    keys->saved_instant_ms = instant_ms;
}

bool keyspace_add_live_table(struct keyspace *keys, unsigned db) {
    keys->databases[db].live = table_create(&keys->store);
    if (!keys->databases[db].live) return false;
    keys->used_databases = MAX(keys->used_databases, db + 1);
    keys->epoch++;
    return true;
}

void keyspace_discard(struct keyspace *keys, unsigned db) {
    struct database *database = &keys->databases[db];
    if (database->layer) backing_remove_layer(keys, database->layer);
    struct table *table = database->live;
    if (!table) return;
    if (keys->backing && keys->backing->partial.table == table) backing_abandon_partial(keys->backing);
    table_discard(table);
    database->live = NULL;
    census_note_change(keys, db);
    keys->epoch++;
}

/* The owner hears of a flush or a swap beforehand, while it can still see what it will change. */
void keyspace_flush(struct keyspace *keys, unsigned db) {
    assert(db < keys->database_count);
    if (!keys->databases[db].live && !keys->databases[db].layer) return;
    keyspace_notify(keys, &(struct effect){.kind = EFFECT_FLUSH, .db = db});
    keyspace_discard(keys, db);
    keyspace_request_upkeep(keys);
}

static void give_tables(struct keyspace *keys, unsigned db, struct table *live, struct layer *layer) {
    struct database *database = &keys->databases[db];
    database->live = live;
    database->layer = layer;
    database->generation++;
    if (layer) layer->db = db;
    census_note_change(keys, db);
}

void keyspace_swap(struct keyspace *keys, unsigned db, unsigned other_db) {
    assert(db < keys->database_count && other_db < keys->database_count);
    if (db == other_db) return;
    keyspace_notify(keys, &(struct effect){.kind = EFFECT_SWAP, .db = db, .other_db = other_db});
    const struct database was = keys->databases[db], *other = &keys->databases[other_db];
    give_tables(keys, db, other->live, other->layer);
    give_tables(keys, other_db, was.live, was.layer);
    keys->used_databases = MAX(keys->used_databases, MAX(db, other_db) + 1);
    keys->epoch++;
}

struct database_counts keyspace_counts(const struct keyspace *keys, unsigned db) {
    assert(db < keys->database_count);
    const struct database *database = &keys->databases[db];
    struct database_counts counts = {0};
    int128 deadline_sum = 0;
    if (database->live) {
        counts.keys = database->live->count;
        counts.with_deadline = database->live->with_deadline;
        deadline_sum = database->live->deadline_sum;
    }
    if (database->layer) {
        counts.frozen_keys = database->layer->remaining;
        counts.keys += counts.frozen_keys;
        counts.with_deadline += database->layer->with_deadline;
        deadline_sum += database->layer->deadline_sum;
    }
    if (counts.with_deadline)
        counts.mean_deadline = (int64_t)MIN(MAX(deadline_sum / counts.with_deadline, 0), INT64_MAX);
    return counts;
}

uint64_t keyspace_count_all_keys(const struct keyspace *keys) {
    uint64_t count = 0;
    for (unsigned db = 0; db < keys->used_databases; db++) count += keyspace_count_keys(keys, db);
    return count;
}
