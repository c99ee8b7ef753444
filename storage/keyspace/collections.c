/* Editing the collection that a key holds, and stating that as effects. */
#include "storage/keyspace/collections.h"

#include <assert.h>

#include "storage/collection/redo.h"
#include "storage/keyspace/loads.h"
#include "storage/keyspace/lookup.h"

#define EFFECT_BYTES (1 * MIB)

enum { SHORT_EFFECT_BYTES = 64 }; /* the owner allows for this much beside any request */

/* Effects. */

/* Many elements become several effects, so that the log need not hold them all at once. Each repeats the key,
 * so none is much shorter than that. */
static NEVER_INLINE void notify_in_parts(struct keyspace *keys, struct effect effect) {
    enum value_type type = effect.kind == EFFECT_PUT_MEMBERS ? (enum value_type)effect.number : TYPE_LIST;
    const char *at = effect.entry.value.data, *end = at + effect.entry.value.length;
    size_t enough = MAX(EFFECT_BYTES, effect.entry.key.length);
    while (at < end) {
        const char *start = at;
        while (at < end && (size_t)(at - start) < enough) at = element_skip(at, type);
        effect.entry.value = (struct slice){start, (size_t)(at - start)};
        keyspace_notify(keys, &effect);
        if (effect.circumstance != KEY_IS_RESTATED) effect.circumstance = KEY_IS_CHANGED;
    }
}

static void notify_edit(const struct edit *edit, enum circumstance circumstance) {
    const struct editor *editor = &edit->editor;
    struct effect effect = {.kind = editor->kind,
                            .db = edit->db,
                            .circumstance = circumstance,
                            .entry = {edit->key, buffer_slice(&editor->space->elements),
                                      .type = (uint8_t)editor->collection.type},
                            .number = editor->number};
    if (LIKELY(effect.entry.value.length <= EFFECT_BYTES))
        keyspace_notify(edit->keys, &effect);
    else
        notify_in_parts(edit->keys, effect);
}

static void notify_delete(struct keyspace *keys, unsigned db, struct slice key,
                          enum circumstance circumstance) {
    keyspace_notify(keys,
                    &(struct effect){EFFECT_DELETE, db, .circumstance = circumstance, .entry.key = key});
}

static void notify_deadline(struct keyspace *keys, unsigned db, struct slice key, int64_t deadline,
                            enum circumstance circumstance) {
    keyspace_notify(keys, &(struct effect){EFFECT_DEADLINE, db, .circumstance = circumstance,
                                           .entry = {.key = key, .deadline = deadline}});
}

enum status restate_collection(struct keyspace *keys, unsigned db, struct slice key,
                               const struct found *found) {
    struct collection collection;
    enum status status = view_found(keys, found, &collection);
    if (status != STATUS_OK) return status;
    /* A large one is not stated again until a later snapshot has left it out too. */
    struct large *large = found->layer ? NULL : collection.large;
    if (large && large->restated_for == keys->freezes + 1) return STATUS_OK;

    struct buffer elements = {0};
    collection_append_elements(&elements, &collection);
    status = elements.failed ? STATUS_NO_MEMORY : STATUS_OK;
    if (status == STATUS_OK) {
        bool is_list = collection.type == TYPE_LIST;
        notify_delete(keys, db, key, KEY_IS_RESTATED);
        notify_in_parts(
            keys, (struct effect){.kind = is_list ? EFFECT_PUSH_BACK : EFFECT_PUT_MEMBERS,
                                  .db = db,
                                  .circumstance = KEY_IS_RESTATED,
                                  .entry = {key, buffer_slice(&elements), .type = (uint8_t)collection.type},
                                  .number = is_list ? 0 : collection.type});
        notify_deadline(keys, db, key, found->record.entry.deadline, KEY_IS_RESTATED);
        if (large) large->restated_for = keys->freezes + 1;
    }
    buffer_release(&elements);
    return status;
}

/* Beginning. */

/* For a live collection that is whole. */
static ALWAYS_INLINE void open_node(struct edit *edit, uint32_t node, const struct entry *entry) {
    struct table *live = edit->keys->databases[edit->db].live;
    struct collection *collection = &edit->editor.collection;
    collection_view(collection, entry);
    if (collection->large) table_prepare_change(live, node);
    edit->node = node;
    edit->record = table_record(live, node);
    edit->deadline = entry->deadline;
    edit->count_before = collection->count;
    edit->bytes_before = collection->large ? collection->large->tenant.bytes : collection->packed.length;
}

static enum status open_found(struct edit *edit, enum value_type type, struct found *found) {
    const struct entry *entry = &found->record.entry;
    if (entry->type != type) return STATUS_WRONG_TYPE;
    enum status status = make_ready_for_change(edit->keys, edit->db, edit->key, 0, found);
    if (status == STATUS_OK && entry_is_still_loading(entry)) status = load_await(entry_large(entry));
    if (status == STATUS_OK) open_node(edit, found->place.node, entry);
    return status;
}

static void describe(struct edit *edit, struct keyspace *keys, unsigned db, struct slice key,
                     enum edit_start start) {
    assert(db < keys->database_count);
    edit->keys = keys;
    edit->db = db;
    edit->key = key;
    edit->start = start;
    edit->deadline = NO_DEADLINE;
    edit->node = 0;
    edit->has_deleted_key = false;
    edit->count_before = edit->bytes_before = 0;
}

static ALWAYS_INLINE enum status begin_editor(struct edit *edit) {
    editor_begin(&edit->editor, &edit->keys->store, &edit->keys->editing);
    return edit->editor.status;
}

/* `found` is NULL to begin from nothing. */
static enum status begin(struct edit *edit, enum value_type type, struct found *found) {
    collection_view_nothing(&edit->editor.collection, type);
    enum status status = found ? open_found(edit, type, found) : STATUS_OK;
    return status == STATUS_OK ? begin_editor(edit) : status;
}

static NEVER_INLINE enum status begin_by_search(struct edit *edit, enum value_type type) {
    struct keyspace *keys = edit->keys;
    struct found found;
    enum status status = edit->start == EDIT_AFRESH
                             ? STATUS_MISSING
                             : find_unexpired(keys, edit->db, edit->key, &keys->write_head, &found);
    return is_failure(status) ? status : begin(edit, type, status == STATUS_OK ? &found : NULL);
}

INLINE_CALLEES enum status keyspace_begin_edit(struct keyspace *keys, unsigned db, struct slice key,
                                               enum value_type type, enum edit_start start,
                                               struct edit *edit) {
    describe(edit, keys, db, key, start);
    struct entry entry;
    uint32_t node = start == EDIT_AS_IT_IS ? hinted_node(keys, keys->databases[db].live, key, &entry) : 0;
    if (UNLIKELY(!node || entry.type != type || entry_is_still_loading(&entry) ||
                 is_left_out_of_snapshot(keys, &entry)))
        return begin_by_search(edit, type);
    note_use(keys, keys->databases[db].live, node, false);
    open_node(edit, node, &entry);
    return begin_editor(edit);
}

/* Ending. */

static struct entry entry_for(const struct edit *edit) {
    const struct collection *collection = &edit->editor.collection;
    if (collection->large) return entry_holding(edit->key, &collection->large, edit->deadline);
    return (struct entry){edit->key, editor_packed_value(&edit->editor), edit->deadline,
                          .type = (uint8_t)collection->type};
}

static enum status finish_existing(struct edit *edit) {
    struct editor *editor = &edit->editor;
    if (!editor_complete(editor)) return editor->status;
    if (editor->kind == 0) return STATUS_OK;
    struct table *live = keyspace_live_table(edit->keys, edit->db);
    if (editor->collection.count == 0) {
        notify_delete(edit->keys, edit->db, edit->key, KEY_IS_CHANGED);
        edit->has_deleted_key = true;
        table_remove(live, table_find(live, edit->key));
        return STATUS_OK;
    }
    if (!editor->collection.large || editor->owns_large) {
        /* A read of another key may have expired or thawed that one, and so moved this one's node. */
        bool is_in_place = edit->node <= live->count && table_record(live, edit->node) == edit->record;
        uint32_t node = LIKELY(is_in_place) ? edit->node : table_find(live, edit->key).node;
        struct entry entry = entry_for(edit);
        bool is_shorter = !editor->owns_large && editor->collection.packed.length < edit->bytes_before;
        if (!(is_shorter ? table_shorten(live, node, &entry) : table_replace(live, node, &entry)))
            return STATUS_NO_MEMORY;
    }
    /* A replay has to search the list too. */
    if (editor->kind == EFFECT_REMOVE_EQUAL) edit->keys->implied_bytes += edit->count_before;
    notify_edit(edit, KEY_IS_CHANGED);
    return STATUS_OK;
}

/* Whatever it replaces is deleted first, even if that has expired: a replay takes no account of deadlines. */
static NEVER_INLINE enum status finish_new(struct edit *edit) {
    struct keyspace *keys = edit->keys;
    if (edit->editor.collection.count == 0) {
        enum status status = keyspace_delete(keys, edit->db, edit->key);
        edit->has_deleted_key = status == STATUS_OK;
        return status == STATUS_MISSING ? STATUS_OK : status;
    }
    struct table *live = keyspace_live_table(keys, edit->db);
    if (!live || !editor_complete(&edit->editor)) return STATUS_NO_MEMORY;
    struct found old;
    enum status status = find(keys, edit->db, edit->key, &keys->write_head, &old);
    if (is_failure(status)) return status;
    struct entry entry = entry_for(edit);
    uint32_t node = table_put(live, old.place, &entry);
    if (!node) return STATUS_NO_MEMORY;

    if (old.layer) backing_remove_key(keys, old.layer, &old.record);
    note_use(keys, live, node, !old.place.node);
    enum circumstance circumstance = circumstance_of_storing(keys, status, &old);
    if (circumstance == KEY_REPLACES_EXPIRED) keys->expired_keys++;
    if (status == STATUS_OK) notify_delete(keys, edit->db, edit->key, KEY_IS_CHANGED);
    notify_edit(edit, circumstance);
    if (edit->deadline != NO_DEADLINE) {
        keys->upkeep.new_deadlines++;
        notify_deadline(keys, edit->db, edit->key, edit->deadline, KEY_IS_CHANGED);
    }
    return STATUS_OK;
}

static bool claim_growth(const struct edit *edit) {
    if (LIKELY(edit->keys->allowance == SIZE_MAX)) return true;
    size_t whole = edit->key.length + editor_bytes(&edit->editor);
    size_t before = edit->node ? edit->key.length + edit->bytes_before : 0;
    if (whole <= before || edit->editor.collection.count == 0) return true;
    return keyspace_claim(edit->keys, (struct claim){whole - before, whole, edit->db, edit->key});
}

static enum status prepare_to_record(const struct edit *edit) {
    const struct keyspace_owner *owner = &edit->keys->owner;
    size_t bytes = edit->editor.space->elements.length;
    if (LIKELY(bytes <= SHORT_EFFECT_BYTES) || !owner->prepare_to_record) return STATUS_OK;
    size_t effects = bytes / MAX(EFFECT_BYTES, edit->key.length) + 3; /* with a delete and a deadline */
    return owner->prepare_to_record(owner->context,
                                    bytes + effects * (edit->key.length + SHORT_EFFECT_BYTES));
}

static enum status finish(struct edit *edit) {
    if (!claim_growth(edit)) return STATUS_NO_ROOM;
    enum status status = prepare_to_record(edit);
    if (status != STATUS_OK) return status;
    return edit->node ? finish_existing(edit) : finish_new(edit);
}

enum status keyspace_finish_edit(struct edit *edit) {
    enum status status = edit->editor.status;
    bool has_work = edit->editor.kind != 0 || edit->start == EDIT_AFRESH;
    if (status == STATUS_OK && has_work) {
        status = finish(edit);
        if (status == STATUS_OK) return status;
    }
    keyspace_cancel_edit(edit);
    return status;
}

void keyspace_cancel_edit(struct edit *edit) {
    editor_cancel(&edit->editor);
}

/* Replaying. */

static enum status defer(struct keyspace *keys, struct large *large, const struct effect *effect) {
    if (!load_defer(large, effect)) return STATUS_NO_MEMORY;
    struct effect typed = *effect;
    typed.entry.type = (uint8_t)large->type;
    keyspace_notify(keys, &typed);
    keyspace_request_upkeep(keys);
    return STATUS_OK;
}

bool keyspace_can_redo(const struct keyspace *keys) {
    return !keys->is_freezing || (list_is_empty(&keys->loads.going) && list_is_empty(&keys->loads.failed));
}

enum status keyspace_redo_edit(struct keyspace *keys, const struct effect *effect) {
    struct slice key = effect->entry.key;
    struct found found;
    enum status status = find(keys, effect->db, key, &keys->write_head, &found);
    if (is_failure(status)) return status;
    /* Only after a repair can a key be of another type, or missing when it is needed. */
    bool exists = status == STATUS_OK && redo_suits(effect, found.record.entry.type);
    enum value_type type = exists ? found.record.entry.type : redo_new_type(effect);
    if (type == TYPE_STRING) return STATUS_OK;

    if (exists && found.record.entry.form != FORM_PACKED) {
        status = make_ready_for_change(keys, effect->db, key, 0, &found);
        if (status != STATUS_OK) return status;
        struct large *large = entry_large(&found.record.entry);
        if (large->source) return defer(keys, large, effect);
    }
    struct edit edit;
    describe(&edit, keys, effect->db, key, EDIT_AS_IT_IS);
    status = begin(&edit, type, exists ? &found : NULL);
    if (status != STATUS_OK) return status;
    redo(&edit.editor, effect);
    return keyspace_finish_edit(&edit);
}
