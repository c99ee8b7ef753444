/* Reading and changing the collections that keys hold.
 *
 * A large one that is frozen has to be loaded first. Behind a gate that refuses cold pages, that goes on in
 * the background, and these report STATUS_COLD until it is done. */
#pragma once

#include "storage/collection/editor.h"
#include "storage/keyspace/keyspace.h"

/* A set of types. */
#define TYPE_BIT(type) (1U << (type))
#define ANY_COLLECTION (TYPE_BIT(TYPE_HASH) | TYPE_BIT(TYPE_SET) | TYPE_BIT(TYPE_ZSET) | TYPE_BIT(TYPE_LIST))

/* The view is good until the next change to that key, or upkeep; and if it `is_in_scratch`, until the next
 * read. A key that is missing gives an empty view. */
enum status keyspace_view(struct keyspace *keys, unsigned db, struct slice key, unsigned types,
                          struct collection *collection);

/* Changes nothing that a reader can see. Starts to load the key's collection, if that is large and frozen. */
enum status keyspace_probe_large(struct keyspace *keys, unsigned db, struct slice key);

/* For a request that will be run again: keeps any copy that the key has until it is next used, or for a short
 * while. Making room for one of its collections must not drop another. It may leave wants in the gate. */
void keyspace_hold_copy(struct keyspace *keys, unsigned db, struct slice key);

/* Whether it may have a large hash, set or sorted set in memory. */
static inline bool keyspace_has_large_tables(const struct keyspace *keys) {
    return keys->store.nested_tables > 0;
}

/* The second stage of a prefetch, for the first member that each of some requests will look up. */
void keyspace_prefetch_members(const struct key_hint *const *hints, const struct slice *members,
                               size_t count);

enum edit_start {
    EDIT_AS_IT_IS, /* a key that is missing is empty, and one of another type is refused */
    EDIT_AFRESH,   /* from empty; the end of the edit replaces whatever the key has, and its deadline */
};

/* One at a time, and with no other change to the keyspace meanwhile. Other keys may be read; with
 * EDIT_AFRESH, so may this one. The key is borrowed until the end. */
struct edit {
    struct editor editor;
    int64_t deadline; /* with EDIT_AFRESH, the caller may set it */

    struct keyspace *keys;
    unsigned db;
    struct slice key;
    enum edit_start start;
    uint32_t node;      /* that has the collection, or 0 for a new one */
    const char *record; /* of that node */
    size_t count_before, bytes_before;
    bool has_deleted_key;
};

/* Only after STATUS_OK is there an edit to end. A key that exists is made live, so until there is upkeep or
 * eviction, a later edit that only removes from it cannot fail; unless it names more bytes than any edit
 * since. */
enum status keyspace_begin_edit(struct keyspace *keys, unsigned db, struct slice key, enum value_type type,
                                enum edit_start start, struct edit *edit);

/* Carries out all of the edit, or reports why it did none. A collection that is left empty is deleted.
 * Afterwards, only the collection's count and type, `editor.kind`, `count_before`, `key` and
 * `has_deleted_key` may be read. */
enum status keyspace_finish_edit(struct edit *edit);
void keyspace_cancel_edit(struct edit *edit);

/* Makes an edit from the log again. One of a large collection that is frozen is kept until that has been
 * loaded, so a replay takes no longer for its size. */
enum status keyspace_redo_edit(struct keyspace *keys, const struct effect *effect);

/* For a replay, after each few effects. Until it is loaded a collection counts as large as it was, with the
 * edits that are kept for it. Near the limit that would have keys evicted which fitted, so there the loads
 * are finished now. A passive keyspace evicts nothing, and may have clients, so its loads go on in steps. */
void keyspace_keep_replay_in_limit(struct keyspace *keys);

/* An edit that is left with a load would end up in a freeze that began before it. So while there are both, a
 * replay must not begin another unit. */
bool keyspace_can_redo(const struct keyspace *keys);
