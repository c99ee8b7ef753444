#include "storage/keyspace/lookup.h"

NEVER_INLINE enum status lookup_frozen(struct keyspace *keys, struct layer *layer, struct slice key,
                                       const struct key_hint *hint, struct buffer *scratch,
                                       struct found *found) {
    struct frozen *file = keys->backing->file;
    /* Pages that were cold for the hint may have been read since, and then nothing would be left to wait for.
     */
    bool is_searched = hint && hint->is_searched && hint->search.status != STATUS_COLD;
    enum status status =
        is_searched ? frozen_search_finish(file, layer->table, &hint->search, key, scratch, &found->record)
                    : frozen_find(file, layer->table, key, scratch, &found->record);
    if (status != STATUS_OK) return status;
    if (!layer_has(layer, found->record.ordinal)) return STATUS_MISSING;
    found->layer = layer;
    return STATUS_OK;
}

NEVER_INLINE struct place lookup_locate(const struct table *live, struct slice key) {
    return table_locate(live, key);
}

void lookup_remove(struct keyspace *keys, unsigned db, const struct found *found) {
    if (found->layer)
        backing_remove_key(keys, found->layer, &found->record);
    else
        table_remove(keyspace_live_table(keys, db), found->place);
}

bool lookup_drop(struct keyspace *keys, unsigned db, const struct found *found, enum effect_kind kind) {
    struct effect effect = {.kind = kind, .db = db, .entry.key = found->record.entry.key};
    if (keys->is_passive) return false;
    if (kind != EFFECT_EXPIRED) effect.circumstance = KEY_IS_EVICTED;
    if (keys->owner.may_drop && !keys->owner.may_drop(keys->owner.context, &effect)) return false;
    keyspace_notify(keys, &effect);
    if (kind == EFFECT_EXPIRED)
        keys->expired_keys++;
    else
        keys->evicted_keys++;
    lookup_remove(keys, db, found);
    return true;
}

bool keyspace_drop_node(struct keyspace *keys, unsigned db, uint32_t node, enum effect_kind kind) {
    const struct table *live = keys->databases[db].live;
    struct found found = {.record.entry = table_entry(live, node)};
    found.place = table_locate(live, found.record.entry.key);
    found.place.node = node;
    return lookup_drop(keys, db, &found, kind);
}

bool backing_expire_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record) {
    return lookup_drop(keys, layer->db, &(struct found){.layer = layer, .record = *record}, EFFECT_EXPIRED);
}
