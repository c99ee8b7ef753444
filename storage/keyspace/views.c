/* Reading the collection that a key holds. */
#include "storage/collection/packed.h"
#include "storage/keyspace/collections.h"
#include "storage/keyspace/loads.h"
#include "storage/keyspace/lookup.h"

static enum status view_large(struct large *large, struct collection *collection) {
    enum status status = UNLIKELY(large->source != NULL) ? load_await(large) : STATUS_OK;
    if (status == STATUS_OK) collection_view_large(collection, large);
    return status;
}

static NEVER_INLINE enum status view_frozen(struct keyspace *keys, const struct frozen_record *record,
                                            struct collection *collection) {
    struct frozen *file = keys->backing->file;
    struct entry entry = record->entry;
    if (entry.form == FORM_FLAT) {
        struct large *large;
        enum status status = copies_get(keys->home, file, record, &large);
        return status == STATUS_OK ? view_large(large, collection) : status;
    }
    if (!entry.value.data) {
        enum status status =
            frozen_load_part(file, record, 0, entry.value.length, keys->reading, &entry.value);
        if (status != STATUS_OK) return status;
        if (!packed_is_sound(&entry)) return STATUS_DAMAGED;
    }
    collection_view(collection, &entry);
    collection->is_in_scratch = true;
    return STATUS_OK;
}

enum status view_found(struct keyspace *keys, const struct found *found, struct collection *collection) {
    const struct entry *entry = &found->record.entry;
    if (found->layer) return view_frozen(keys, &found->record, collection);
    if (entry->form == FORM_LARGE) return view_large(entry_large(entry), collection);
    collection_view(collection, entry);
    return STATUS_OK;
}

static enum status thaw_and_view(struct keyspace *keys, unsigned db, struct slice key, struct found *found,
                                 struct collection *collection) {
    bool thaws = keys->thaws_on_read && found->record.entry.form == FORM_FLAT;
    enum status status = thaws ? thaw_found(keys, db, key, found) : STATUS_OK;
    return status == STATUS_OK ? view_found(keys, found, collection) : status;
}

static NEVER_INLINE enum status view_by_search(struct keyspace *keys, unsigned db, struct slice key,
                                               unsigned types, struct collection *collection) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->reading->head, &found);
    if (status == STATUS_OK) {
        if (!found.layer) note_use(keys, keys->databases[db].live, found.place.node, false);
        bool is_wanted = types & TYPE_BIT(found.record.entry.type);
        status = is_wanted ? thaw_and_view(keys, db, key, &found, collection) : STATUS_WRONG_TYPE;
    }
    if (status != STATUS_OK) collection_view_nothing(collection, (enum value_type)__builtin_ctz(types));
    return status;
}

enum status keyspace_view(struct keyspace *keys, unsigned db, struct slice key, unsigned types,
                          struct collection *collection) {
    const struct table *live = keys->databases[db].live;
    struct entry entry;
    uint32_t node = hinted_node(keys, live, key, &entry);
    if (UNLIKELY(!node || !(types & TYPE_BIT(entry.type)) || entry_is_still_loading(&entry)))
        return view_by_search(keys, db, key, types, collection);
    note_use(keys, live, node, false);
    collection_view(collection, &entry);
    return STATUS_OK;
}

enum status keyspace_probe_large(struct keyspace *keys, unsigned db, struct slice key) {
    struct found found;
    struct collection collection;
    if (!keys->databases[db].layer && list_is_empty(&keys->loads.going)) return STATUS_OK;
    enum status status = find(keys, db, key, &keys->reading->head, &found);
    if (status != STATUS_OK) return status;
    const struct entry *entry = &found.record.entry;
    if (entry->form == FORM_PACKED || deadline_has_passed(entry->deadline, keys->now_ms)) return STATUS_OK;
    return thaw_and_view(keys, db, key, &found, &collection);
}

void keyspace_hold_copy(struct keyspace *keys, unsigned db, struct slice key) {
    struct found found;
    if (!keys->home->copies.table || !keys->databases[db].layer) return;
    if (find(keys, db, key, &keys->reading->head, &found) == STATUS_OK && found.layer)
        copies_hold(keys->home, keys->backing->file, &found.record);
}
