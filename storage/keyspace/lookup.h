/* Finding a key, wherever it is, for the files that read and change single keys. */
#pragma once

#include "storage/keyspace/internal.h"

/* Where a key was found. `place` is filled whenever the database has a live table. */
struct found {
    struct place place;
    struct layer *layer; /* NULL for a live key */
    struct frozen_record record;
};

enum status lookup_frozen(struct keyspace *keys, struct layer *layer, struct slice key,
                          const struct key_hint *hint, struct buffer *scratch, struct found *found);
struct place lookup_locate(const struct table *live, struct slice key);

/* Removes a key, and tells no one. */
void lookup_remove(struct keyspace *keys, unsigned db, const struct found *found);

/* Removes a key that no one asked to have removed, if the owner allows it. */
bool lookup_drop(struct keyspace *keys, unsigned db, const struct found *found, enum effect_kind kind);

/* changes.c. Moves a frozen key into its live table, and finds it there. It claims only for a large
 * collection. */
enum status thaw_found(struct keyspace *keys, unsigned db, struct slice key, struct found *found);

/* Makes a key live, for a change that makes a string at least `least_length` bytes long. A large
 * collection may still have a source. */
enum status make_ready_for_change(struct keyspace *keys, unsigned db, struct slice key, size_t least_length,
                                  struct found *found);

/* views.c. For a collection. */
enum status view_found(struct keyspace *keys, const struct found *found, struct collection *collection);

/* collections.c. Tells the owner of it whole, as if it had just been made. */
enum status restate_collection(struct keyspace *keys, unsigned db, struct slice key,
                               const struct found *found);

static inline const struct key_hint *hint_for(const struct keyspace *keys, unsigned db, struct slice key) {
    const struct key_hint *hint = keys->hint;
    if (!hint || hint->key.length != key.length || hint->db != db || hint->epoch != keys->epoch) return NULL;
    /* A script passes its own copy of the key. */
    return LIKELY(hint->key.data == key.data) || slice_equals(hint->key, key) ? hint : NULL;
}

/* The live node that the hint has already found for this key, or 0. Whatever has changed since, a node that
 * holds the key is the key's node. */
static ALWAYS_INLINE uint32_t hinted_node(const struct keyspace *keys, const struct table *live,
                                          struct slice key, struct entry *entry) {
    const struct key_hint *hint = keys->hint;
    if (UNLIKELY(!hint || !live || hint->live != live || hint->place.node - 1 >= live->count)) return 0;
    /* For an absent key it is the end of the chain, whose record was not prefetched. */
    if (table_node(live, hint->place.node)->tag != hint->place.tag) return 0;
    struct entry held = table_entry(live, hint->place.node);
    if (UNLIKELY(!slice_equals(held.key, key) || deadline_has_passed(held.deadline, keys->now_ms))) return 0;
    *entry = held;
    return hint->place.node;
}

/* Finds a key whether or not it has expired. Its entry is put in found->record. */
static ALWAYS_INLINE enum status find(struct keyspace *keys, unsigned db, struct slice key,
                                      struct buffer *scratch, struct found *found) {
    const struct database *database = &keys->databases[db];
    const struct key_hint *hint = hint_for(keys, db, key);
    const struct table *live = database->live;
    found->layer = NULL;
    if (UNLIKELY(!live)) found->place = (struct place){0};
    if (LIKELY(live != NULL)) {
        bool is_located = hint && hint->layout == live->layout;
        found->place = is_located ? hint->place : lookup_locate(live, key);
        if (is_located && hinted_node(keys, live, key, &found->record.entry)) return STATUS_OK;
        found->place = table_search(live, found->place, key);
        if (found->place.node) {
            found->record.entry = table_entry(live, found->place.node);
            return STATUS_OK;
        }
    }
    return database->layer ? lookup_frozen(keys, database->layer, key, hint, scratch, found) : STATUS_MISSING;
}

static ALWAYS_INLINE enum status find_unexpired(struct keyspace *keys, unsigned db, struct slice key,
                                                struct buffer *scratch, struct found *found) {
    enum status status = find(keys, db, key, scratch, found);
    if (status != STATUS_OK || LIKELY(!deadline_has_passed(found->record.entry.deadline, keys->now_ms)))
        return status;
    lookup_drop(keys, db, found, EFFECT_EXPIRED);
    return STATUS_MISSING;
}

static ALWAYS_INLINE void note_use(struct keyspace *keys, const struct table *live, uint32_t number,
                                   bool is_new) {
    struct node *node = table_node(live, number);
    if (LIKELY(!eviction_counts_uses(&keys->eviction)))
        node->access = keys->access_stamp;
    else
        node->access = is_new ? access_when_new(keys) : access_when_counted(keys, node->access);
}

/* A snapshot leaves out keys that have expired. If the clock then steps back, such a key can be changed
 * after all, and a replay would find nothing to change. So it is first logged whole. */
static inline bool is_left_out_of_snapshot(const struct keyspace *keys, const struct entry *entry) {
    return deadline_has_passed(entry->deadline, keys->saved_instant_ms);
}

/* For a key that is stored whole, after a search for it that had this result. */
static inline enum circumstance circumstance_of_storing(const struct keyspace *keys, enum status search,
                                                        const struct found *old) {
    if (search != STATUS_OK) return KEY_IS_NEW;
    return deadline_has_passed(old->record.entry.deadline, keys->now_ms) ? KEY_REPLACES_EXPIRED
                                                                         : KEY_IS_CHANGED;
}

static inline bool is_failure(enum status status) {
    return status != STATUS_OK && status != STATUS_MISSING;
}
