/* Changes to one collection, all or nothing.
 *
 * A packed collection is edited in a copy, which becomes a large one if it outgrows its limits. A large one
 * is edited where it is. Puts and pushes then take effect at once, so that later ones see them, and are
 * undone if the edit fails. Any other change is only noted, and is carried out as the edit ends.
 *
 * An edit is any number of puts, of pushes at one end, or of removals of members; or one other change. The
 * first failure sticks and later changes do nothing, so a caller makes them all and checks once. */
#pragma once

#include "storage/collection/collection.h"
#include "storage/effect.h"

struct store;

/* Buffers that edits can use in turn. All zeros is empty. */
struct editor_space {
    struct buffer packed, undo;
    struct buffer elements; /* of the change, as its effect carries them */
};

void editor_space_trim(struct editor_space *space, size_t kept_bytes);
size_t editor_space_bytes(const struct editor_space *space);

struct editor {
    /* A change ends the life of its elements. After a put, it has only its count and collection_find until
     * the edit ends; unless the edit began from nothing. */
    struct collection collection;
    enum status status;

    struct store *store;
    struct editor_space *space;
    bool owns_large;       /* it was made by this edit */
    bool keeps_elements;   /* of puts and pushes, for the effect */
    enum effect_kind kind; /* 0 while nothing has changed */
    uint64_t number;       /* the effect's */
    size_t pushed, range_count;
};

/* For the view that the caller has put in `collection`. Nothing else may use the space until the edit ends.
 */
void editor_begin(struct editor *editor, struct store *store, struct editor_space *space);

/* The changes. An element that one is given may borrow from anything but the collection being edited. */

enum put_result {
    PUT_ADDED,
    PUT_CHANGED,
    PUT_NOTHING, /* the member had that score or was in the set already; or the edit has failed */
};

/* Not for a list. */
enum put_result editor_put(struct editor *editor, const struct element *element);

/* Not for a list. The member may be absent, come twice, or borrow from the collection. */
void editor_remove(struct editor *editor, struct slice member);

/* For a list. */
enum list_end { LIST_FRONT, LIST_BACK };
void editor_push(struct editor *editor, enum list_end end, struct slice member);
void editor_insert(struct editor *editor, size_t position, struct slice member);
void editor_replace(struct editor *editor, size_t position, struct slice member);

/* For a list: removes up to `most` elements that equal `member`, those nearest to `end` first. `most` is
 * below 2^63. */
void editor_remove_equal(struct editor *editor, struct slice member, uint64_t most, enum list_end end);

/* For a list or a sorted set. The range exists, and may be empty. */
void editor_remove_range(struct editor *editor, size_t first, size_t count);
void editor_keep_range(struct editor *editor, size_t first, size_t count);

/* A put, or for a list a push at the back. */
enum put_result editor_add(struct editor *editor, const struct element *element);

/* About how much memory the collection takes now. */
size_t editor_bytes(const struct editor *editor);

/* Ends an edit that has not failed, and carries out what was only noted. If that is false, for want of
 * memory, it has changed nothing and must be cancelled.
 *
 * The caller then has the result. If that is empty, a large collection that it began with may not be: it is
 * to be discarded. A copy can still be cancelled, whether it is packed or `owns_large`. */
bool editor_complete(struct editor *editor);
void editor_cancel(struct editor *editor);

/* For a collection that is packed: its value, which borrows from the space. */
struct slice editor_packed_value(const struct editor *editor);

/* A collection of the caller's own, which belongs to no key: for a result that has to be gathered first. It
 * takes only editor_put, editor_push and editor_add, and is read through `editor.collection`. */
struct gatherer {
    struct editor editor;
    struct editor_space space;
};

/* It must not move until it is released, and store_reclaim_step must not run meanwhile. */
void gatherer_init(struct gatherer *gatherer, struct store *store, enum value_type type);
void gatherer_release(struct gatherer *gatherer);
