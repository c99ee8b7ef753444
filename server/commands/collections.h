/* What the commands of all four kinds of collection share. A helper fails the call exactly when it is false.
 */
#pragma once

#include "server/execute/key_events.h"
#include "storage/keyspace/collections.h"

enum {
    READS_ELEMENTS = COMMAND_READS | COMMAND_USES_ELEMENTS,
    REMOVES_ELEMENTS = COMMAND_WRITES | COMMAND_USES_ELEMENTS,
    ADDS_ELEMENTS = COMMAND_WRITES | COMMAND_GROWS | COMMAND_USES_ELEMENTS,
};

/* A key that is missing gives an empty view. The second counts as a hit or a miss. */

static inline bool call_view(struct call *call, struct slice key, unsigned types,
                             struct collection *collection) {
    return call_check(call, keyspace_view(call->keys, call->db, key, types, collection));
}

static inline bool call_read_view(struct call *call, struct slice key, unsigned types,
                                  struct collection *collection) {
    enum status status = keyspace_view(call->keys, call->db, key, types, collection);
    if (UNLIKELY(status == STATUS_WRONG_TYPE)) call_count_lookup(call, key, true);
    if (!call_check(call, status)) return false;
    call_count_lookup(call, key, collection->count > 0);
    return true;
}

static inline bool call_begin_edit(struct call *call, struct slice key, enum value_type type,
                                   struct edit *edit) {
    return call_check(call, keyspace_begin_edit(call->keys, call->db, key, type, EDIT_AS_IT_IS, edit));
}

static inline bool call_begin_afresh(struct call *call, struct slice key, enum value_type type,
                                     struct edit *edit) {
    return call_check(call, keyspace_begin_edit(call->keys, call->db, key, type, EDIT_AFRESH, edit));
}

/* For an edit that has been finished: its event if it changed anything, and "del" if it left nothing. */
static inline void call_announce_edit(const struct call *call, const struct edit *edit, const char *event) {
    const struct editor *editor = &edit->editor;
    if (editor->kind != 0) call_announce(call, event_class_of(editor->collection.type), event, edit->key);
    if (edit->has_deleted_key) call_announce(call, EVENTS_GENERIC, "del", edit->key);
}

static inline bool call_finish_edit(struct call *call, struct edit *edit, const char *event) {
    if (!call_check(call, keyspace_finish_edit(edit))) return false;
    call_announce_edit(call, edit, event);
    return true;
}

/* Ends the edit with nothing changed, and fails the call with this text. */
static inline void call_abandon_edit(struct call *call, struct edit *edit, const char *error) {
    keyspace_cancel_edit(edit);
    call_error(call, "%s", error);
}

/* For a command that has replied, from `mark` on, with what it removes. If that reply did not fit, nothing is
 * removed; and if the edit fails, the reply is taken back. */
static inline void call_finish_edit_from(struct call *call, size_t mark, struct edit *edit,
                                         const char *event) {
    if (!call_reply_fits(call))
        keyspace_cancel_edit(edit);
    else if (call_check_from(call, mark, keyspace_finish_edit(edit)))
        call_announce_edit(call, edit, event);
}

/* Neighbouring positions in a collection. */
struct span {
    size_t first, count;
};

/* Both ends are included, and negative ones count from the end, as in LRANGE and ZRANGE. */
static inline struct span span_between(int64_t first, int64_t last, size_t count) {
    int64_t length = (int64_t)count;
    first = MAX(first < 0 ? first + length : first, 0);
    last = MIN(last < 0 ? last + length : last, length - 1);
    return first > last ? (struct span){0, 0} : (struct span){(size_t)first, (size_t)(last - first + 1)};
}
