/* Reading keys, and storing or deleting them whole. */
#include <assert.h>
#include <stdlib.h>

#include "storage/keyspace/lookup.h"

static enum status load_part(struct keyspace *keys, struct frozen_record *record, size_t start,
                             size_t length) {
    return frozen_load_part(keys->backing->file, record, start, length, keys->reading, &record->entry.value);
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
    if (UNLIKELY(found.record.entry.type != TYPE_STRING)) return STATUS_WRONG_TYPE;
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
    return LIKELY(entry->type == TYPE_STRING) ? STATUS_OK : STATUS_WRONG_TYPE;
}

static struct extent resolve_range(struct value_range range, size_t value_length) {
    int64_t length = (int64_t)value_length;
    bool is_backward = range.first < 0 && range.last < 0 && range.first > range.last;
    int64_t first = MAX(range.first < 0 ? range.first + length : range.first, 0);
    int64_t last = MIN(MAX(range.last < 0 ? range.last + length : range.last, 0), length - 1);
    if (is_backward || first > last) return (struct extent){0, 0};
    return (struct extent){(uint64_t)first, (uint64_t)(last - first + 1)};
}

enum status keyspace_get_part(struct keyspace *keys, unsigned db, struct slice key, struct value_range range,
                              struct entry *entry) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    if (found.record.entry.type != TYPE_STRING) return STATUS_WRONG_TYPE;
    struct slice *value = &found.record.entry.value;
    struct extent part = resolve_range(range, value->length);
    if (found.layer) {
        status = load_part(keys, &found.record, part.offset, part.length);
    } else {
        note_use(keys, keys->databases[db].live, found.place.node, false);
        *value = (struct slice){value->data + part.offset, part.length};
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
        *access = found.layer ? access_when_thawed(keys, found.record.entry.use)
                              : table_node(keys->databases[db].live, found.place.node)->access;
    return STATUS_OK;
}

enum status keyspace_touch(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    *entry = found.record.entry;
    if (!found.layer) note_use(keys, keys->databases[db].live, found.place.node, false);
    return STATUS_OK;
}

int64_t keyspace_coming_deadline(struct keyspace *keys, unsigned db, struct slice key) {
    struct found found;
    enum status status = find(keys, db, key, &keys->reading->head, &found);
    if (status == STATUS_COLD) gate_drop_wants(keys->backing->file->residency.gate);
    if (status != STATUS_OK || deadline_has_passed(found.record.entry.deadline, keys->now_ms))
        return NO_DEADLINE;
    return found.record.entry.deadline;
}

/* True if the key is frozen, and its value outlying but not flat. */
static bool probe_head(struct keyspace *keys, unsigned db, struct slice key, bool with_value,
                       struct frozen_record *record) {
    const struct database *database = &keys->databases[db];
    if (!database->layer || (database->live && table_find(database->live, key).node)) return false;
    enum status status = frozen_probe(keys->backing->file, database->layer->table, key, with_value,
                                      &keys->reading->head, record);
    if (status != STATUS_OK || !layer_has(database->layer, record->ordinal)) return false;
    return !deadline_has_passed(record->entry.deadline, keys->now_ms) && !record->entry.value.data &&
           record->entry.form != FORM_FLAT;
}

void keyspace_probe(struct keyspace *keys, unsigned db, struct slice key, bool with_value) {
    struct frozen_record record;
    if (probe_head(keys, db, key, with_value, &record) && with_value)
        frozen_may_read_value(keys->backing->file, &record, 0, record.entry.value.length);
}

void keyspace_probe_part(struct keyspace *keys, unsigned db, struct slice key, struct value_range range) {
    struct frozen_record record;
    if (!probe_head(keys, db, key, false, &record)) return;
    struct extent part = resolve_range(range, record.entry.value.length);
    frozen_may_read_part(keys->backing->file, &record, part.offset, part.length);
}

void keyspace_probe_behind_live(struct keyspace *keys, unsigned db, struct slice key) {
    const struct database *database = &keys->databases[db];
    struct frozen_record record;
    if (database->layer && database->live && table_find(database->live, key).node)
        frozen_probe(keys->backing->file, database->layer->table, key, false, &keys->reading->head, &record);
}

void keyspace_set_access(struct keyspace *keys, unsigned db, struct slice key, uint16_t access) {
    const struct table *live = keys->databases[db].live;
    uint32_t node = live ? table_find(live, key).node : 0;
    if (node) table_node(live, node)->access = access;
}

static ALWAYS_INLINE void after_put(struct keyspace *keys, unsigned db, const struct found *found,
                                    uint32_t node, const struct entry *entry,
                                    enum circumstance circumstance) {
    const struct table *live = keys->databases[db].live;
    if (UNLIKELY(found->layer != NULL)) {
        table_node(live, node)->access = access_when_thawed(keys, found->record.entry.use);
        backing_remove_key(keys, found->layer, &found->record);
    }
    note_use(keys, live, node, !found->place.node && !found->layer);
    keys->upkeep.new_deadlines += entry->deadline != NO_DEADLINE;
    if (circumstance == KEY_REPLACES_EXPIRED) keys->expired_keys++;
    keyspace_notify(
        keys, &(struct effect){.kind = EFFECT_PUT, .db = db, .circumstance = circumstance, .entry = *entry});
}

static NEVER_INLINE enum status put_by_search(struct keyspace *keys, unsigned db, const struct entry *entry) {
    struct table *live = keys->databases[db].live;
    struct found found;
    enum status status = find(keys, db, entry->key, &keys->write_head, &found);
    if (UNLIKELY(is_failure(status))) return status;
    uint32_t node = table_put(live, found.place, entry);
    if (UNLIKELY(!node)) return STATUS_NO_MEMORY;
    after_put(keys, db, &found, node, entry, circumstance_of_storing(keys, status, &found));
    return STATUS_OK;
}

/* A put's size, less that of what it replaces. Worth the search only when the whole would not fit. */
static size_t bytes_added_by(const struct keyspace *keys, unsigned db, struct slice key, struct slice value) {
    const struct table *live = keys->databases[db].live;
    uint32_t node = live ? table_find(live, key).node : 0;
    if (!node) return key.length + value.length;
    const struct tenant *held = table_held_tenant(live, node);
    size_t replaced = held ? held->bytes : table_entry(live, node).value.length;
    return value.length - MIN(replaced, value.length);
}

static NEVER_INLINE bool claim_for_put(struct keyspace *keys, unsigned db, const struct entry *entry) {
    return keyspace_claim(keys, (struct claim){bytes_added_by(keys, db, entry->key, entry->value),
                                               entry->key.length + entry->value.length, db, entry->key});
}

enum status keyspace_put(struct keyspace *keys, unsigned db, const struct entry *entry) {
    if (UNLIKELY(entry->key.length + entry->value.length > keys->allowance) &&
        !claim_for_put(keys, db, entry))
        return STATUS_NO_ROOM;
    struct table *live = keyspace_live_table(keys, db);
    if (UNLIKELY(!live)) return STATUS_NO_MEMORY;
    struct entry old;
    uint32_t node = hinted_node(keys, live, entry->key, &old);
    if (!node) return put_by_search(keys, db, entry);
    if (UNLIKELY(!table_replace(live, node, entry))) return STATUS_NO_MEMORY;
    after_put(keys, db, &(struct found){.place.node = node}, node, entry, KEY_IS_CHANGED);
    return STATUS_OK;
}

enum status keyspace_prepare_put(struct keyspace *keys, unsigned db, struct slice key, size_t length) {
    if (!claim_for_put(keys, db, &(struct entry){key, {NULL, length}})) return STATUS_NO_ROOM;
    if (!keys->owner.prepare_to_record) return STATUS_OK;
    return keys->owner.prepare_to_record(keys->owner.context, key.length + length);
}

/* All that committing a pair needs to know of the frozen file, so that it cannot fail. */
struct staged_pair {
    heap_ref block;
    int64_t frozen_deadline;
    uint32_t frozen_ordinal;
    uint16_t frozen_use;
    bool was_frozen;
};

static enum status stage_pair(struct keyspace *keys, unsigned db, const struct entry *entry,
                              struct staged_pair *staged) {
    const struct database *database = &keys->databases[db];
    *staged = (struct staged_pair){0};
    if (database->layer) {
        struct found found;
        enum status status = find(keys, db, entry->key, &keys->write_head, &found);
        if (is_failure(status)) return status;
        if (found.layer)
            *staged = (struct staged_pair){.frozen_deadline = found.record.entry.deadline,
                                           .frozen_ordinal = found.record.ordinal,
                                           .frozen_use = found.record.entry.use,
                                           .was_frozen = true};
    }
    staged->block = table_stage(database->live, entry);
    return staged->block ? STATUS_OK : STATUS_NO_MEMORY;
}

static void commit_pair(struct keyspace *keys, unsigned db, const struct entry *entry,
                        const struct staged_pair *staged, const struct key_hint *hint) {
    const struct database *database = &keys->databases[db];
    struct place start =
        hint->layout == database->live->layout ? hint->place : lookup_locate(database->live, entry->key);
    struct found found; /* its record is slow to clear, and little of it is read */
    found.place = table_search(database->live, start, entry->key);
    found.layer = NULL;
    /* An earlier pair may have taken this ordinal from the layer: if the key came twice, or if a forged file
     * gives two keys the same one. */
    if (staged->was_frozen && database->layer && layer_has(database->layer, staged->frozen_ordinal)) {
        found.layer = database->layer;
        found.record =
            (struct frozen_record){.ordinal = staged->frozen_ordinal,
                                   .entry = {.deadline = staged->frozen_deadline, .use = staged->frozen_use}};
    }
    if (found.place.node)
        found.record.entry.deadline = table_entry(database->live, found.place.node).deadline;
    enum status search = found.place.node || found.layer ? STATUS_OK : STATUS_MISSING;
    after_put(keys, db, &found, table_commit_in_place(database->live, found.place, staged->block), entry,
              circumstance_of_storing(keys, search, &found));
}

enum { PAIRS_AT_ONCE = 64 };

/* For each pair in turn. Every so often it prefetches for those to come. */
static const struct key_hint *hint_for_pair(struct keyspace *keys, unsigned db, const struct slice *pairs,
                                            size_t pair_count, size_t at,
                                            struct key_hint hints[PAIRS_AT_ONCE]) {
    if (at % PAIRS_AT_ONCE == 0) {
        size_t count = MIN(pair_count - at, PAIRS_AT_ONCE);
        for (size_t i = 0; i < count; i++) key_hint_aim(&hints[i], keys, db, pairs[2 * (at + i)]);
        keyspace_prefetch(hints, count);
    }
    return &hints[at % PAIRS_AT_ONCE];
}

static bool claim_for_pairs(struct keyspace *keys, unsigned db, const struct slice *pairs,
                            size_t pair_count) {
    struct claim claim = {.db = db, .key = pairs[0]};
    for (size_t i = 0; i < 2 * pair_count; i++) claim.whole += pairs[i].length;
    if (LIKELY(claim.whole <= keys->allowance)) return true;
    for (size_t i = 0; i < pair_count; i++)
        claim.added += bytes_added_by(keys, db, pairs[2 * i], pairs[2 * i + 1]);
    return keyspace_claim(keys, claim);
}

enum status keyspace_put_pairs(struct keyspace *keys, unsigned db, const struct slice *pairs,
                               size_t pair_count) {
    assert(db < keys->database_count);
    assert(pair_count > 0);
    if (!claim_for_pairs(keys, db, pairs, pair_count)) return STATUS_NO_ROOM;
    struct table *live = keyspace_live_table(keys, db);
    if (!live || !table_reserve(live, pair_count, false)) return STATUS_NO_MEMORY;
    struct staged_pair *staged = malloc(pair_count * sizeof *staged);
    if (!staged) return STATUS_NO_MEMORY;

    enum status status = STATUS_OK;
    size_t ready = 0;
    struct key_hint hints[PAIRS_AT_ONCE];
    const struct key_hint *lent = keys->hint;
    for (; ready < pair_count; ready++) {
        if (keys->databases[db].layer) keys->hint = hint_for_pair(keys, db, pairs, pair_count, ready, hints);
        status = stage_pair(keys, db, &(struct entry){.key = pairs[2 * ready], .value = pairs[2 * ready + 1]},
                            &staged[ready]);
        if (status != STATUS_OK) break;
    }
    keys->hint = lent;
    for (size_t i = 0; i < ready; i++) {
        if (status == STATUS_OK)
            commit_pair(keys, db, &(struct entry){.key = pairs[2 * i], .value = pairs[2 * i + 1]}, &staged[i],
                        hint_for_pair(keys, db, pairs, pair_count, i, hints));
        else
            heap_free(&live->store->heap, staged[i].block);
    }
    free(staged);
    return status;
}

enum status keyspace_delete(struct keyspace *keys, unsigned db, struct slice key) {
    assert(db < keys->database_count);
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->write_head, &found);
    if (status != STATUS_OK) return status;
    keyspace_notify(keys, &(struct effect){.kind = EFFECT_DELETE, .db = db, .entry.key = key});
    lookup_remove(keys, db, &found);
    return STATUS_OK;
}

/* The check left the pages of a key that was not live in reach. So if they are cold, the key was live and has
 * gone since; and a key that was live is not in the layer. */
enum status keyspace_delete_checked(struct keyspace *keys, unsigned db, struct slice key) {
    enum status status = keyspace_delete(keys, db, key);
    if (status != STATUS_COLD) return status;
    gate_drop_wants(keys->backing->file->residency.gate);
    return STATUS_MISSING;
}
