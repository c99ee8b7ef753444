/* Reading and writing single keys, wherever they are. */
#include <stdlib.h>

#include "storage/keyspace/internal.h"

/* Where a key was found. `place` is filled whenever the database has a live table. */
struct found {
    struct place place;
    struct layer *layer; /* NULL for a live key */
    struct frozen_record record;
};

static const struct key_hint *hint_for(const struct keyspace *keys, unsigned db, struct slice key) {
    const struct key_hint *hint = keys->hint;
    bool fits = hint && hint->key.data == key.data && hint->key.length == key.length && hint->db == db &&
                hint->epoch == keys->epoch;
    return fits ? hint : NULL;
}

static NEVER_INLINE enum status find_frozen(struct keyspace *keys, struct layer *layer, struct slice key,
                                            const struct key_hint *hint, struct buffer *scratch,
                                            struct found *found) {
    struct frozen *file = keys->base->file;
    enum status status =
        hint ? frozen_search_finish(file, layer->table, &hint->search, key, scratch, &found->record)
             : frozen_find(file, layer->table, key, scratch, &found->record);
    if (status != STATUS_OK) return status;
    if (!layer_has(layer, found->record.ordinal)) return STATUS_MISSING;
    found->layer = layer;
    return STATUS_OK;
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

static NEVER_INLINE struct place locate(const struct table *live, struct slice key) {
    return table_locate(live, key);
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
        found->place = is_located ? hint->place : locate(live, key);
        if (is_located && hinted_node(keys, live, key, &found->record.entry)) return STATUS_OK;
        found->place = table_search(live, found->place, key);
        if (found->place.node) {
            found->record.entry = table_entry(live, found->place.node);
            return STATUS_OK;
        }
    }
    return database->layer ? find_frozen(keys, database->layer, key, hint, scratch, found) : STATUS_MISSING;
}

static void remove_found(struct keyspace *keys, unsigned db, const struct found *found,
                         enum effect_kind kind) {
    keyspace_notify(keys, &(struct effect){.kind = kind, .db = db, .entry = found->record.entry});
    keys->expired_keys += kind == EFFECT_EXPIRED;
    if (found->layer)
        base_remove_key(keys, found->layer, &found->record);
    else
        table_remove(keys->databases[db].live, found->place);
}

void keyspace_remove_node(struct keyspace *keys, unsigned db, uint32_t node, enum effect_kind kind) {
    const struct table *live = keys->databases[db].live;
    struct found found = {.record.entry = table_entry(live, node)};
    found.place = table_locate(live, found.record.entry.key);
    found.place.node = node;
    remove_found(keys, db, &found, kind);
}

static ALWAYS_INLINE enum status find_unexpired(struct keyspace *keys, unsigned db, struct slice key,
                                                struct buffer *scratch, struct found *found) {
    enum status status = find(keys, db, key, scratch, found);
    if (status != STATUS_OK || LIKELY(!deadline_has_passed(found->record.entry.deadline, keys->now_ms)))
        return status;
    remove_found(keys, db, found, EFFECT_EXPIRED);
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

static enum status load_part(struct keyspace *keys, struct frozen_record *record, size_t start,
                             size_t length) {
    const struct frozen *file = keys->base->file;
    return frozen_load_part(file->fd, &file->header, record, start, length, keys->reading,
                            &record->entry.value);
}

static inline enum status load_value(struct keyspace *keys, struct frozen_record *record) {
    return LIKELY(record->entry.value.data) ? STATUS_OK
                                            : load_part(keys, record, 0, record->entry.value.length);
}

static NEVER_INLINE enum status get_by_search(struct keyspace *keys, unsigned db, struct slice key,
                                              struct entry *entry) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    if (found.layer)
        status = load_value(keys, &found.record);
    else
        note_use(keys, keys->databases[db].live, found.place.node, false);
    *entry = found.record.entry;
    return status;
}

enum status keyspace_get(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry) {
    const struct table *live = keys->databases[db].live;
    uint32_t node = hinted_node(keys, live, key, entry);
    if (!node) return get_by_search(keys, db, key, entry);
    note_use(keys, live, node, false);
    return STATUS_OK;
}

enum status keyspace_get_part(struct keyspace *keys, unsigned db, struct slice key, size_t start,
                              size_t length, struct entry *entry) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    struct slice *value = &found.record.entry.value;
    start = MIN(start, value->length);
    length = MIN(length, value->length - start);
    if (found.layer) {
        status = load_part(keys, &found.record, start, length);
    } else {
        note_use(keys, keys->databases[db].live, found.place.node, false);
        *value = (struct slice){value->data + start, length};
    }
    *entry = found.record.entry;
    return status;
}

enum status keyspace_peek(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry,
                          uint16_t *access) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    *entry = found.record.entry;
    if (access)
        *access = found.layer ? access_when_new(keys)
                              : table_node(keys->databases[db].live, found.place.node)->access;
    return STATUS_OK;
}

void keyspace_set_access(struct keyspace *keys, unsigned db, struct slice key, uint16_t access) {
    const struct table *live = keys->databases[db].live;
    uint32_t node = live ? table_find(live, key).node : 0;
    if (node) table_node(live, node)->access = access;
}

static ALWAYS_INLINE void after_put(struct keyspace *keys, unsigned db, const struct found *found,
                                    uint32_t node, const struct entry *entry) {
    if (UNLIKELY(found->layer != NULL)) base_remove_key(keys, found->layer, &found->record);
    note_use(keys, keys->databases[db].live, node, found->place.node == 0);
    keyspace_notify(keys, &(struct effect){.kind = EFFECT_PUT, .db = db, .entry = *entry});
}

static bool is_failure(enum status status) {
    return status != STATUS_OK && status != STATUS_MISSING;
}

static NEVER_INLINE enum status put_by_search(struct keyspace *keys, unsigned db, const struct entry *entry) {
    struct table *live = keys->databases[db].live;
    struct found found;
    enum status status = find(keys, db, entry->key, &keys->write_head, &found);
    if (UNLIKELY(is_failure(status))) return status;
    uint32_t node = table_put(live, found.place, entry);
    if (UNLIKELY(!node)) return STATUS_NO_MEMORY;

    keys->expired_keys +=
        status == STATUS_OK && deadline_has_passed(found.record.entry.deadline, keys->now_ms);
    after_put(keys, db, &found, node, entry);
    return STATUS_OK;
}

enum status keyspace_put(struct keyspace *keys, unsigned db, const struct entry *entry) {
    struct table *live = keyspace_live_table(keys, db);
    if (UNLIKELY(!live)) return STATUS_NO_MEMORY;
    struct entry old;
    uint32_t node = hinted_node(keys, live, entry->key, &old);
    if (!node) return put_by_search(keys, db, entry);
    if (UNLIKELY(!table_replace(live, node, entry))) return STATUS_NO_MEMORY;
    after_put(keys, db, &(struct found){.place.node = node}, node, entry);
    return STATUS_OK;
}

/* All that committing a pair needs to know of the frozen file, so that it cannot fail. */
struct staged_pair {
    heap_ref block;
    int64_t frozen_deadline;
    uint32_t frozen_ordinal;
    bool was_frozen;
};

static enum status stage_pair(struct keyspace *keys, unsigned db, const struct entry *entry,
                              struct staged_pair *staged) {
    const struct database *database = &keys->databases[db];
    struct found found = {0};
    if (database->layer) {
        enum status status = find(keys, db, entry->key, &keys->write_head, &found);
        if (is_failure(status)) return status;
    }
    prefetch(table_locate(database->live, entry->key).head);
    *staged = (struct staged_pair){table_stage(database->live, entry), found.record.entry.deadline,
                                   found.record.ordinal, found.layer != NULL};
    return staged->block ? STATUS_OK : STATUS_NO_MEMORY;
}

static void commit_pair(struct keyspace *keys, unsigned db, const struct entry *entry,
                        const struct staged_pair *staged) {
    const struct database *database = &keys->databases[db];
    struct found found = {
        .place = table_find(database->live, entry->key),
        .record = {.ordinal = staged->frozen_ordinal, .entry.deadline = staged->frozen_deadline},
    };
    /* A key that came twice has left the layer already. */
    if (staged->was_frozen && !found.place.node) found.layer = database->layer;
    after_put(keys, db, &found, table_commit(database->live, found.place, staged->block), entry);
}

enum status keyspace_put_pairs(struct keyspace *keys, unsigned db, const struct slice *pairs,
                               size_t pair_count) {
    struct table *live = keyspace_live_table(keys, db);
    if (!live || !table_reserve(live, pair_count, false)) return STATUS_NO_MEMORY;
    struct staged_pair *staged = malloc(pair_count * sizeof *staged);
    if (!staged) return STATUS_NO_MEMORY;

    enum status status = STATUS_OK;
    size_t ready = 0;
    for (; ready < pair_count; ready++) {
        status = stage_pair(keys, db, &(struct entry){.key = pairs[2 * ready], .value = pairs[2 * ready + 1]},
                            &staged[ready]);
        if (status != STATUS_OK) break;
    }
    for (size_t i = 0; i < ready; i++) {
        if (status == STATUS_OK)
            commit_pair(keys, db, &(struct entry){.key = pairs[2 * i], .value = pairs[2 * i + 1]},
                        &staged[i]);
        else
            heap_free(&live->store->heap, staged[i].block);
    }
    free(staged);
    return status;
}

enum status keyspace_delete(struct keyspace *keys, unsigned db, struct slice key) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->write_head, &found);
    if (status == STATUS_OK) remove_found(keys, db, &found, EFFECT_DELETE);
    return status;
}

/* Finds a key that is about to be changed in place, thawing it if it is frozen. */
static enum status find_for_change(struct keyspace *keys, unsigned db, struct slice key, uint32_t *node) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->write_head, &found);
    if (status != STATUS_OK) return status;
    if (!found.layer) {
        *node = found.place.node;
        note_use(keys, keys->databases[db].live, *node, false);
        return STATUS_OK;
    }
    status = load_value(keys, &found.record);
    if (status != STATUS_OK) return status;
    struct table *live = keyspace_live_table(keys, db);
    *node = live ? table_put(live, table_find(live, key), &found.record.entry) : 0;
    if (!*node) return STATUS_NO_MEMORY;
    base_remove_key(keys, found.layer, &found.record);
    note_use(keys, live, *node, true);
    return STATUS_OK;
}

enum status keyspace_set_deadline(struct keyspace *keys, unsigned db, struct slice key, int64_t deadline) {
    uint32_t node;
    enum status status = find_for_change(keys, db, key, &node);
    if (status != STATUS_OK) return status;
    if (!table_set_deadline(keys->databases[db].live, node, deadline)) return STATUS_NO_MEMORY;
    keyspace_notify(
        keys,
        &(struct effect){.kind = EFFECT_DEADLINE, .db = db, .entry = {.key = key, .deadline = deadline}});
    return STATUS_OK;
}

enum status keyspace_patch(struct keyspace *keys, unsigned db, struct slice key, size_t offset,
                           struct slice bytes) {
    uint32_t node;
    enum status status = find_for_change(keys, db, key, &node);
    if (status != STATUS_OK) return status;
    if (!table_patch(keys->databases[db].live, node, offset, bytes)) return STATUS_NO_MEMORY;
    keyspace_notify(
        keys, &(struct effect){
                  .kind = EFFECT_PATCH, .db = db, .entry = {.key = key, .value = bytes}, .offset = offset});
    return STATUS_OK;
}
