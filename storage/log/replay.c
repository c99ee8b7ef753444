#include "storage/log/replay.h"

#include "storage/keyspace/collections.h"
#include "storage/log/format.h"

enum { EFFECTS_AT_ONCE = 64 };

static enum status apply_transfer(struct keyspace *keys, const struct effect *effect) {
    struct transfer transfer = {effect->db, effect->other_db, effect->entry.key, effect->entry.value};
    if (transfer.db == transfer.to_db && slice_equals(transfer.key, transfer.to_key)) return STATUS_OK;
    enum status status =
        effect->kind == EFFECT_RENAME ? keyspace_rename(keys, &transfer) : keyspace_copy(keys, &transfer);
    /* A repair has lost the source. What it replaced must not come back in its place. */
    return status == STATUS_MISSING ? keyspace_delete(keys, transfer.to_db, transfer.to_key) : status;
}

static bool apply(struct keyspace *keys, const struct effect *effect, struct error *error) {
    enum status status = STATUS_OK;
    switch (effect->kind) {
    case EFFECT_PUT: status = keyspace_put(keys, effect->db, &effect->entry); break;
    case EFFECT_DEADLINE:
        status = keyspace_set_deadline(keys, effect->db, effect->entry.key, effect->entry.deadline);
        break;
    case EFFECT_PATCH:
        status = keyspace_patch(keys, effect->db, effect->entry.key, effect->number, effect->entry.value);
        break;
    case EFFECT_FLUSH: keyspace_flush(keys, effect->db); break;
    case EFFECT_SWAP: keyspace_swap(keys, effect->db, effect->other_db); break;
    case EFFECT_RENAME:
    case EFFECT_COPY: status = apply_transfer(keys, effect); break;
    case EFFECT_DELETE:
    case EFFECT_EXPIRED: status = keyspace_delete(keys, effect->db, effect->entry.key); break;
    case EFFECT_UPSTREAM: break;
    default: status = keyspace_redo_edit(keys, effect);
    }
    if (status == STATUS_DAMAGED)
        return fail(error, "%s is damaged; save what is intact with 'firn-snapshot repair'",
                    keyspace_backing_file(keys)->name);
    /* A repair may have lost the key, or the effect that changed its type. */
    if (status == STATUS_OK || status == STATUS_MISSING || status == STATUS_WRONG_TYPE) return true;
    return status == STATUS_NO_MEMORY ? fail_memory(error) : fail(error, "a change was refused");
}

static bool apply_all(struct keyspace *keys, struct slice payload, struct lineage *lineage, uint64_t *applied,
                      struct error *error) {
    uint64_t end = lineage->position.offset + payload.length;
    struct effect effects[EFFECTS_AT_ONCE];
    struct key_hint hints[EFFECTS_AT_ONCE];
    bool going = true;
    while (going && payload.length > 0) {
        size_t count = 0;
        for (; count < EFFECTS_AT_ONCE && payload.length > 0; count++) {
            const struct effect *effect = &effects[count];
            log_effect_take(&payload, &effects[count]);
            if (MAX(effect->db, effect->other_db) >= keys->database_count)
                return fail(error, "it writes to database %u, but 'databases' is %u",
                            MAX(effect->db, effect->other_db), keys->database_count);
            if (UNLIKELY(effect->kind == EFFECT_UPSTREAM))
                lineage->upstream = upstream_from_effect(effect, end - payload.length);
            key_hint_aim(&hints[count], keys, effect->db, effect->entry.key);
        }
        keyspace_prefetch(hints, count);
        for (size_t i = 0; going && i < count; i++) {
            keys->hint = &hints[i];
            going = apply(keys, &effects[i], error);
        }
        keys->hint = NULL;
        *applied += count;
        keyspace_keep_replay_in_limit(keys);
        if (keyspace_has_earned_upkeep(keys)) keyspace_keep_pace(keys);
    }
    return going;
}

bool replay_payload(struct keyspace *keys, struct slice payload, struct lineage *lineage, uint64_t *applied,
                    struct error *error) {
    keyspace_suspend_deadlines(keys);
    bool is_applied = apply_all(keys, payload, lineage, applied, error);
    keyspace_resume_deadlines(keys);
    lineage->position.offset += payload.length;
    return is_applied;
}
