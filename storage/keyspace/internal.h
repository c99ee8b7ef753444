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
struct backing {
    struct frozen *file;
    uint64_t remaining;
    struct frozen_walk walk;
    struct partial_thaw partial;
    size_t bitmap_bytes;
    /* No remaining key has an earlier deadline, or a smaller size among its kind. The first is what is known
     * from the last pass, and the second what this one has passed over so far. */
    struct remaining_bounds {
        int64_t earliest_deadline;
        struct thaw_room smallest;
    } known, passed_over;
    int64_t pass_started_ms, next_sweep_ms, retry_ms; /* on the steady clock */
    bool pass_was_cold;                               /* it has waited for the disk */
    enum walk_state {
        WALK_READY,
        WALK_AWAITS_FETCH,
        WALK_DAMAGED
    } state;               /* READY <-> AWAITS_FETCH; DAMAGED is for good */
    struct layer layers[]; /* one for each of the file's tables */
};

#define NOTHING_REMAINS ((struct remaining_bounds){INT64_MAX, {SIZE_MAX, SIZE_MAX}})

static inline bool layer_has(const struct layer *layer, uint32_t ordinal) {
    return layer->remaining == layer->table->keys || !bit_is_set(layer->gone.data, ordinal);
}

static inline void keyspace_notify(struct keyspace *keys, const struct effect *effect) {
    if (keys->owner.observe) keys->owner.observe(keys->owner.context, effect);
}

static inline void census_note_change(struct keyspace *keys, unsigned db) {
    if (LIKELY(keys->databases[db].is_stale)) return;
    keys->databases[db].is_stale = true;
    keys->census.stale[keys->census.stale_count++] = (uint16_t)db;
}

/* Brings every tally up to date, and returns the total. */
const struct tally *census_update(struct keyspace *keys);

bool keyspace_add_live_table(struct keyspace *keys, unsigned db);

/* The database's live table, made if need be, for a change to it. NULL when memory has run out. */
static inline struct table *keyspace_live_table(struct keyspace *keys, unsigned db) {
    if (UNLIKELY(!keys->databases[db].live) && !keyspace_add_live_table(keys, db)) return NULL;
    census_note_change(keys, db);
    return keys->databases[db].live;
}

/* These remove a key that has expired, or with EFFECT_DELETE evict one. False if the owner refuses. */
bool keyspace_drop_node(struct keyspace *keys, unsigned db, uint32_t node, enum effect_kind kind);
bool backing_expire_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record);

/* Empties a database without telling the owner. */
void keyspace_discard(struct keyspace *keys, unsigned db);

void backing_remove_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record);
void backing_remove_layer(struct keyspace *keys, struct layer *layer);
void backing_abandon_partial(struct backing *backing);

/* Whether some key that may remain would fit. */
bool backing_fits_room(const struct backing *backing, struct thaw_room room);

/* The steps that keyspace_upkeep rotates through. Each is false when it has nothing to do. */
bool thaw_step(struct keyspace *keys);
bool expiry_step(struct keyspace *keys);
bool ageing_step(struct keyspace *keys);
bool copies_step(struct keyspace *keys);

/* copies.c. Finds the copy of a flat record, or begins one. */
enum status copies_get(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                       struct large **large);
struct large *copies_find(const struct keyspace *keys, const struct frozen *file,
                          const struct frozen_record *record);
void copies_hold(struct keyspace *keys, const struct frozen *file, const struct frozen_record *record);

/* There is a copy, which the caller now owns. */
void copies_hand_over(struct keyspace *keys, const struct frozen *file, const struct frozen_record *record);

/* thaw.c. Stages a live record for a flat one, holding its copy or a new load. The caller must commit that.
 */
enum status thaw_stage_large(struct keyspace *keys, struct table *table, const struct frozen_record *record,
                             size_t expected_bytes, heap_ref *staged);

/* For a large collection that has a table. */
struct member_hint {
    struct large *large;
    struct slice member;
};
void prefetch_members(const struct member_hint *members, size_t count);

/* A node's `access` for a key that is new, and under an LFU policy for one that is used again. */
uint16_t access_when_new(const struct keyspace *keys);
uint16_t access_when_counted(struct keyspace *keys, uint16_t access);

/* From a record of the backing file to a node, and from a node to a snapshot that was begun `age_ms` ago. */
uint16_t access_when_thawed(const struct keyspace *keys, uint16_t use);
uint16_t access_as_use(const struct keyspace *keys, uint16_t access, int64_t age_ms);
