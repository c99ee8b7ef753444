/* Changes that start from what a key holds. Their effects name the key and leave its value out, so they cost
 * the log little, though they may cost much memory. */
#include <assert.h>

#include "storage/keyspace/loads.h"
#include "storage/keyspace/lookup.h"

/* A record with a found key's value and deadline, under `key`. An outlying value is read straight into it. */
static enum status stage_found(struct keyspace *keys, struct table *table, const struct found *found,
                               struct slice key, heap_ref *staged) {
    struct entry entry = found->record.entry;
    entry.key = key;
    if (!entry.value.data &&
        !frozen_may_read_value(keys->backing->file, &found->record, 0, entry.value.length))
        return STATUS_COLD;
    if (!table_reserve(table, 1, entry.deadline != NO_DEADLINE)) return STATUS_NO_MEMORY;
    *staged = table_stage(table, &entry);
    if (!*staged) return STATUS_NO_MEMORY;
    if (entry.value.data) return STATUS_OK;

    const struct frozen *file = keys->backing->file;
    struct value_reader reader = value_reader_start(file->fd, &file->header, &found->record);
    enum status status = value_reader_next(&reader, table_staged_value(table, *staged), reader.length);
    entry.value.data = table_staged_value(table, *staged);
    if (status == STATUS_OK && !frozen_value_is_sound(&entry)) status = STATUS_DAMAGED;
    if (status != STATUS_OK) heap_free(&keys->store.heap, *staged);
    return status;
}

static enum status stage_large(struct keyspace *keys, unsigned db, struct slice key,
                               const struct found *found, heap_ref *staged) {
    struct frozen *file = keys->backing->file;
    struct size_estimate size;
    enum status status = load_measure(keys, file, &found->record, &size);
    if (status != STATUS_OK) return status;
    /* Even if it has a copy, since copies are not counted among the keys. */
    if (!keyspace_claim(keys, (struct claim){size.least, size.likely, db, key, CLAIM_FOR_THAW}))
        return STATUS_NO_ROOM;
    if (keys->allowance != SIZE_MAX) keys->allowance -= size.least; /* a read has no allowance of its own */
    return thaw_stage_large(keys, keys->databases[db].live, &found->record, size.least, staged);
}

enum status thaw_found(struct keyspace *keys, unsigned db, struct slice key, struct found *found) {
    struct table *live = keyspace_live_table(keys, db);
    if (!live) return STATUS_NO_MEMORY;
    heap_ref staged;
    enum status status = found->record.entry.form == FORM_FLAT ? stage_large(keys, db, key, found, &staged)
                                                               : stage_found(keys, live, found, key, &staged);
    if (status != STATUS_OK) return status;
    uint32_t node = table_commit(live, table_find(live, key), staged);
    table_node(live, node)->access = access_when_thawed(keys, found->record.entry.use);
    backing_remove_key(keys, found->layer, &found->record);
    *found = (struct found){.place = table_find(live, key), .record.entry = table_entry(live, node)};
    return STATUS_OK;
}

static NEVER_INLINE enum status restate(struct keyspace *keys, unsigned db, struct slice key,
                                        const struct found *found) {
    if (!keys->owner.observe) return STATUS_OK;
    if (found->record.entry.type != TYPE_STRING) return restate_collection(keys, db, key, found);
    keyspace_notify(keys, &(struct effect){.kind = EFFECT_PUT,
                                           .db = db,
                                           .circumstance = KEY_IS_RESTATED,
                                           .entry = found->record.entry});
    return STATUS_OK;
}

enum status make_ready_for_change(struct keyspace *keys, unsigned db, struct slice key, size_t least_length,
                                  struct found *found) {
    if (found->record.entry.form == FORM_PACKED) {
        size_t length = found->record.entry.value.length;
        size_t whole = key.length + MAX(least_length, length),
               live_now = found->layer ? 0 : key.length + length;
        enum claim_kind kind = found->record.entry.type == TYPE_STRING ? CLAIM_FOR_CHANGE : CLAIM_FOR_THAW;
        if (!keyspace_claim(keys, (struct claim){whole - live_now, whole, db, key, kind}))
            return STATUS_NO_ROOM;
    }
    enum status status = found->layer ? thaw_found(keys, db, key, found) : STATUS_OK;
    if (status != STATUS_OK) return status;
    note_use(keys, keyspace_live_table(keys, db), found->place.node, false);
    return UNLIKELY(is_left_out_of_snapshot(keys, &found->record.entry)) ? restate(keys, db, key, found)
                                                                         : STATUS_OK;
}

static enum status find_for_change(struct keyspace *keys, unsigned db, struct slice key,
                                   struct found *found) {
    assert(db < keys->database_count);
    enum status status = find_unexpired(keys, db, key, &keys->write_head, found);
    return status == STATUS_OK ? make_ready_for_change(keys, db, key, 0, found) : status;
}

enum status keyspace_set_deadline(struct keyspace *keys, unsigned db, struct slice key, int64_t deadline) {
    struct found found;
    enum status status = find_for_change(keys, db, key, &found);
    if (status != STATUS_OK) return status;
    if (!table_set_deadline(keys->databases[db].live, found.place.node, deadline)) return STATUS_NO_MEMORY;
    keys->upkeep.new_deadlines += deadline != NO_DEADLINE;
    keyspace_notify(
        keys,
        &(struct effect){.kind = EFFECT_DEADLINE, .db = db, .entry = {.key = key, .deadline = deadline}});
    return STATUS_OK;
}

enum status keyspace_patch(struct keyspace *keys, unsigned db, struct slice key, size_t offset,
                           struct slice bytes) {
    struct found found;
    enum status status = find_unexpired(keys, db, key, &keys->write_head, &found);
    if (status == STATUS_OK && found.record.entry.type != TYPE_STRING) return STATUS_WRONG_TYPE;
    if (status == STATUS_OK) status = make_ready_for_change(keys, db, key, offset + bytes.length, &found);
    if (status != STATUS_OK) return status;
    if (!table_patch(keys->databases[db].live, found.place.node, offset, bytes)) return STATUS_NO_MEMORY;
    keys->implied_bytes += offset - MIN(found.record.entry.value.length, offset);
    keyspace_notify(
        keys, &(struct effect){
                  .kind = EFFECT_PATCH, .db = db, .entry = {.key = key, .value = bytes}, .number = offset});
    return STATUS_OK;
}

/* The key that a rename or a copy replaces, if there is one. All that can fail for it comes first. */
struct target {
    struct table *table;
    struct found old;
    bool has_expired;
};

static enum status prepare_target(struct keyspace *keys, const struct transfer *transfer,
                                  const struct found *source, struct target *target) {
    target->table = keyspace_live_table(keys, transfer->to_db);
    if (!target->table || !table_reserve(target->table, 1, source->record.entry.deadline != NO_DEADLINE))
        return STATUS_NO_MEMORY;
    enum status status = find(keys, transfer->to_db, transfer->to_key, &keys->write_head, &target->old);
    if (is_failure(status)) return status;
    target->has_expired = circumstance_of_storing(keys, status, &target->old) == KEY_REPLACES_EXPIRED;
    return STATUS_OK;
}

static struct node *commit_target(struct keyspace *keys, const struct transfer *transfer,
                                  const struct target *target, heap_ref staged) {
    if (target->old.layer) backing_remove_key(keys, target->old.layer, &target->old.record);
    uint32_t node = table_commit(target->table, table_find(target->table, transfer->to_key), staged);
    keys->upkeep.new_deadlines += table_node(target->table, node)->has_deadline;
    return table_node(target->table, node);
}

static void notify_transfer(struct keyspace *keys, const struct transfer *transfer,
                            const struct target *target, enum effect_kind kind) {
    if (target->has_expired) keys->expired_keys++;
    keyspace_notify(keys,
                    &(struct effect){.kind = kind,
                                     .db = transfer->db,
                                     .other_db = transfer->to_db,
                                     .circumstance = target->has_expired ? KEY_REPLACES_EXPIRED : KEY_IS_NEW,
                                     .entry = {.key = transfer->key, .value = transfer->to_key}});
}

/* As in Redis, a full server can still rename. So a short name is free, as a deadline is. */
static bool claim_for_new_name(struct keyspace *keys, const struct transfer *transfer) {
    size_t length = transfer->to_key.length, free_length = MAX(transfer->key.length, KIB);
    return length <= free_length ||
           keyspace_claim(keys, (struct claim){length - free_length, length, transfer->db, transfer->key});
}

enum status keyspace_rename(struct keyspace *keys, const struct transfer *transfer) {
    assert(transfer->to_db < keys->database_count);
    assert(transfer->db != transfer->to_db || !slice_equals(transfer->key, transfer->to_key));
    struct found source;
    struct target target;
    if (!claim_for_new_name(keys, transfer)) return STATUS_NO_ROOM;
    enum status status = find_for_change(keys, transfer->db, transfer->key, &source);
    if (status == STATUS_OK) status = prepare_target(keys, transfer, &source, &target);
    if (status != STATUS_OK) return status;

    struct table *from = keys->databases[transfer->db].live;
    uint16_t access = table_node(from, source.place.node)->access;
    heap_ref staged = table_take_as(from, source.place, transfer->to_key);
    if (!staged) return STATUS_NO_MEMORY;
    commit_target(keys, transfer, &target, staged)->access = access;
    keys->implied_bytes += source.record.entry.value.length;
    notify_transfer(keys, transfer, &target, EFFECT_RENAME);
    return STATUS_OK;
}

/* Both stage a record for the target, and give the bytes that they copied. */

static enum status stage_copy(struct keyspace *keys, const struct transfer *transfer,
                              const struct found *source, struct target *target, heap_ref *staged,
                              size_t *copied) {
    *copied = source->record.entry.value.length;
    size_t bytes = transfer->to_key.length + *copied, whole = source->layer ? bytes : 2 * bytes;
    if (!keyspace_claim(keys, (struct claim){bytes, whole, transfer->db, transfer->key}))
        return STATUS_NO_ROOM;
    enum status status = prepare_target(keys, transfer, source, target);
    return status == STATUS_OK ? stage_found(keys, target->table, source, transfer->to_key, staged) : status;
}

static enum status stage_large_copy(struct keyspace *keys, const struct transfer *transfer,
                                    const struct found *source, struct target *target, heap_ref *staged,
                                    size_t *copied) {
    struct collection collection;
    enum status status = view_found(keys, source, &collection);
    if (status != STATUS_OK) return status;
    *copied = collection.large->tenant.bytes;
    size_t bytes = transfer->to_key.length + *copied;
    if (!keyspace_claim(keys, (struct claim){bytes, 2 * bytes, transfer->db, transfer->key}))
        return STATUS_NO_ROOM;
    status = prepare_target(keys, transfer, source, target);
    if (status != STATUS_OK) return status;
    struct large *copy = large_copy_of(&keys->store, &collection);
    if (!copy) return STATUS_NO_MEMORY;
    struct entry entry = entry_holding(transfer->to_key, &copy, source->record.entry.deadline);
    *staged = table_stage(target->table, &entry);
    if (!*staged) store_discard(&copy->tenant);
    return *staged ? STATUS_OK : STATUS_NO_MEMORY;
}

enum status keyspace_copy(struct keyspace *keys, const struct transfer *transfer) {
    assert(transfer->db < keys->database_count && transfer->to_db < keys->database_count);
    assert(transfer->db != transfer->to_db || !slice_equals(transfer->key, transfer->to_key));
    struct found source;
    struct target target;
    heap_ref staged;
    size_t copied = 0;
    enum status status = find_unexpired(keys, transfer->db, transfer->key, &keys->reading->head, &source);
    if (status != STATUS_OK) return status;
    bool thaws = keys->thaws_on_read && source.record.entry.form == FORM_FLAT;
    if (thaws || UNLIKELY(is_left_out_of_snapshot(keys, &source.record.entry)))
        status = make_ready_for_change(keys, transfer->db, transfer->key, 0, &source);
    if (status != STATUS_OK) return status;
    if (source.record.entry.form == FORM_PACKED)
        status = stage_copy(keys, transfer, &source, &target, &staged, &copied);
    else
        status = stage_large_copy(keys, transfer, &source, &target, &staged, &copied);
    if (status != STATUS_OK) return status;

    if (!source.layer) note_use(keys, keys->databases[transfer->db].live, source.place.node, false);
    commit_target(keys, transfer, &target, staged)->access = access_when_new(keys);
    keys->implied_bytes += copied;
    notify_transfer(keys, transfer, &target, EFFECT_COPY);
    return STATUS_OK;
}
