/* What the keyspace's own files share. */
#pragma once

#include "storage/frozen/walk.h"
#include "storage/keyspace/keyspace.h"

/* An outlying value on its way into a live table, a piece at a time. */
struct partial_thaw {
    struct table *table; /* NULL when there is none */
    heap_ref staged;
    struct frozen_record record;
    struct value_reader value;
};

/* The frozen file under the live tables, and the walk that thaws its keys and reclaims its expired ones. */
struct base {
    struct frozen *file;
    uint64_t remaining;
    struct frozen_walk walk;
    struct partial_thaw partial;
    int64_t earliest_deadline; /* no remaining key's is earlier; INT64_MAX for none */
    int64_t earliest_passed_over, pass_started_ms, next_sweep_ms, retry_ms;
    bool passed_over; /* this pass has left a key in the file */
    bool damaged;
    uint16_t thawed_access;
    struct layer layers[]; /* one for each of the file's tables */
};

static inline bool layer_has(const struct layer *layer, uint32_t ordinal) {
    return layer->remaining == layer->table->keys || !bit_is_set(layer->gone.data, ordinal);
}

static inline void keyspace_notify(struct keyspace *keys, const struct effect *effect) {
    if (keys->observer) keys->observer(keys->observer_context, effect);
}

bool keyspace_add_live_table(struct keyspace *keys, unsigned db);

/* The database's live table, made if need be. NULL when memory has run out. */
static inline struct table *keyspace_live_table(struct keyspace *keys, unsigned db) {
    if (UNLIKELY(!keys->databases[db].live) && !keyspace_add_live_table(keys, db)) return NULL;
    return keys->databases[db].live;
}

/* Removes a live key and reports it as `kind`. */
void keyspace_remove_node(struct keyspace *keys, unsigned db, uint32_t node, enum effect_kind kind);

/* Empties a database without telling the observer. */
void keyspace_discard(struct keyspace *keys, unsigned db);

void base_remove_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record);
void base_expire_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record);
void base_remove_layer(struct keyspace *keys, struct layer *layer);
void base_abandon_partial(struct base *base);

/* The steps that keyspace_upkeep takes turns between. Each is false when it has nothing to do. */
bool thaw_step(struct keyspace *keys);
bool expiry_step(struct keyspace *keys);
bool ageing_step(struct keyspace *keys);

/* A node's `access` for a key that is new, and under an LFU policy for one that is used again. */
uint16_t access_when_new(const struct keyspace *keys);
uint16_t access_when_counted(struct keyspace *keys, uint16_t access);
