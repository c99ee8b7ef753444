#include "server/commands/parts.h"

#include "server/config/settings.h"
#include "storage/frozen/value.h"

bool call_check_write_end(struct call *call, uint64_t end) {
    if (end <= (uint64_t)call_settings(call)->proto_max_bulk_len) return true;
    call_error(call, STRING_TOO_LONG);
    return false;
}

bool call_open_string(struct call *call, struct slice key, struct entry *entry) {
    return call_check_read(call, key, keyspace_touch(call->keys, call->db, key, entry), entry) &&
           call_check_is_string(call, entry);
}

bool call_read_on(struct call *call, struct slice key, const struct entry *entry, size_t first, size_t end,
                  struct slice *part) {
    if (entry->value.data) {
        *part = (struct slice){entry->value.data + first, end - first};
        return true;
    }
    /* A step ends where a piece of the file does, so none is read twice. */
    size_t step_end = MIN(round_up(first + 1, FROZEN_VALUE_STEP), end);
    struct value_range range = {(int64_t)first, (int64_t)step_end - 1};
    struct entry step;
    enum status status = keyspace_get_part(call->keys, call->db, key, range, &step);
    /* A file that changes while in use can say anything the second time. */
    if (status == STATUS_MISSING || (status == STATUS_OK && step.value.length == 0)) status = STATUS_DAMAGED;
    if (!call_check_lookup(call, status, &step)) return false;
    *part = step.value;
    return true;
}

/* Padding is not logged: the key is made empty, and then patched. Room for both steps is claimed first. */
static enum status create_at(struct call *call, struct slice key, size_t offset, struct slice bytes) {
    size_t whole = key.length + offset + bytes.length;
    if (!keyspace_claim(call->keys, (struct claim){whole, whole})) return STATUS_NO_ROOM;
    if (offset == 0) return keyspace_put(call->keys, call->db, &(struct entry){.key = key, .value = bytes});
    enum status status = keyspace_put(call->keys, call->db, &(struct entry){.key = key, .value = SLICE("")});
    if (status != STATUS_OK) return status;
    status = keyspace_patch(call->keys, call->db, key, offset, bytes);
    if (status != STATUS_OK) keyspace_delete(call->keys, call->db, key);
    return status;
}

enum status patch_or_create(struct call *call, struct slice key, size_t offset, struct slice bytes) {
    enum status status = keyspace_patch(call->keys, call->db, key, offset, bytes);
    return status == STATUS_MISSING ? create_at(call, key, offset, bytes) : status;
}
