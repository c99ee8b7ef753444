#include "storage/collection/editor.h"

#include <assert.h>

#include "storage/collection/large.h"
#include "storage/collection/repack.h"

/* The working copy of a packed collection leaves room before it for its header. */
enum { HEADER_ROOM = VARINT_MAX_BYTES };

void editor_space_trim(struct editor_space *space, size_t kept_bytes) {
    buffer_reset(&space->packed, kept_bytes);
    buffer_reset(&space->undo, kept_bytes);
    buffer_reset(&space->elements, kept_bytes);
}

size_t editor_space_bytes(const struct editor_space *space) {
    return space->packed.capacity + space->undo.capacity + space->elements.capacity;
}

static char *working_copy(const struct editor *editor) {
    return editor->space->packed.data + HEADER_ROOM;
}

static bool check(struct editor *editor, bool had_memory) {
    if (!had_memory) editor->status = STATUS_NO_MEMORY;
    return had_memory;
}

/* Beginning. */

void editor_begin(struct editor *editor, struct store *store, struct editor_space *space) {
    struct collection *collection = &editor->collection;
    editor->status = STATUS_OK;
    editor->store = store;
    editor->space = space;
    editor->owns_large = false;
    editor->keeps_elements = true;
    editor->kind = 0;
    editor->number = 0;
    editor->pushed = 0;
    buffer_rewind(&space->undo, 0);
    buffer_rewind(&space->elements, 0);
    if (collection->large) return;

    buffer_rewind(&space->packed, 0);
    if (!check(editor, buffer_reserve(&space->packed, HEADER_ROOM + PACKED_MOST_BYTES))) return;
    store_bytes(working_copy(editor), collection->packed.data, collection->packed.length);
    collection->packed.data = working_copy(editor);
    collection->is_in_scratch = false;
}

static NEVER_INLINE bool make_large(struct editor *editor) {
    struct large *large = large_copy_of(editor->store, &editor->collection);
    if (!check(editor, large != NULL)) return false;
    editor->owns_large = true;
    collection_view_large(&editor->collection, large);
    return true;
}

static void note_kind(struct editor *editor, enum effect_kind kind, uint64_t number) {
    assert(editor->kind == 0 || (editor->kind == kind && kind <= EFFECT_REMOVE_MEMBERS));
    editor->kind = kind;
    editor->number = number;
}

/* Makes room for an element in the effect, so that keeping it cannot fail. */
static bool prepare_to_keep(struct editor *editor, size_t size) {
    if (editor->status != STATUS_OK) return false;
    return !editor->keeps_elements || check(editor, buffer_reserve(&editor->space->elements, size));
}

/* Changes that take effect at once. */

static enum put_result put_in_large(struct editor *editor, const struct element *element) {
    struct members *members = large_members(editor->collection.large);
    struct buffer *undo = &editor->space->undo;
    struct put put;
    if (!check(editor, buffer_reserve(undo, sizeof put) && members_put(members, element, &put)) || !put.node)
        return PUT_NOTHING;
    if (editor->owns_large)
        members_confirm(members, put);
    else
        buffer_append(undo, (struct slice){(const char *)&put, sizeof put});
    editor->collection.count = members->table.count;
    return put.replaced ? PUT_CHANGED : PUT_ADDED;
}

static enum put_result put_in_packed(struct editor *editor, const struct element *element,
                                     const struct encoded *encoded) {
    switch (repack_put(&editor->collection, working_copy(editor), element, encoded)) {
    case REPACK_ADDED: return PUT_ADDED;
    case REPACK_CHANGED: return PUT_CHANGED;
    case REPACK_SAME: return PUT_NOTHING;
    default: return make_large(editor) ? put_in_large(editor, element) : PUT_NOTHING;
    }
}

enum put_result editor_put(struct editor *editor, const struct element *element) {
    enum value_type type = editor->collection.type;
    struct encoded encoded;
    assert(type != TYPE_LIST);
    element_encode(&encoded, type, element);
    if (!prepare_to_keep(editor, encoded.size)) return PUT_NOTHING;
    enum put_result result =
        editor->collection.large ? put_in_large(editor, element) : put_in_packed(editor, element, &encoded);
    if (result == PUT_NOTHING) return result;
    note_kind(editor, EFFECT_PUT_MEMBERS, type);
    if (editor->keeps_elements) encoded_append(&editor->space->elements, &encoded);
    return result;
}

/* In place of the element at that position, if it `replaces`. */
static bool insert_item(struct editor *editor, size_t position, bool replaces, const struct item *item) {
    struct collection *list = &editor->collection;
    assert(list->type == TYPE_LIST);
    if (!list->large && repack_insert(list, working_copy(editor), position, replaces ? 1 : 0, item))
        return true;
    if (!list->large && !make_large(editor)) return false;
    struct deque *deque = large_deque(list->large);
    bool is_done = replaces ? deque_replace(deque, position, item) : deque_insert(deque, position, item);
    list->count = deque->count;
    return check(editor, is_done);
}

INLINE_CALLEES void editor_push(struct editor *editor, enum list_end end, struct slice member) {
    struct item item = item_of(member);
    size_t position = end == LIST_FRONT ? 0 : editor->collection.count;
    if (!prepare_to_keep(editor, item_size(&item)) || !insert_item(editor, position, false, &item)) return;
    note_kind(editor, end == LIST_FRONT ? EFFECT_PUSH_FRONT : EFFECT_PUSH_BACK, 0);
    if (editor->keeps_elements) item_append(&editor->space->elements, &item);
    editor->pushed++;
}

enum put_result editor_add(struct editor *editor, const struct element *element) {
    if (editor->collection.type != TYPE_LIST) return editor_put(editor, element);
    editor_push(editor, LIST_BACK, element->member);
    return editor->status == STATUS_OK ? PUT_ADDED : PUT_NOTHING;
}

/* Changes that are noted as their effects, and carried out from those. */

static ALWAYS_INLINE void note_change(struct editor *editor, enum effect_kind kind, uint64_t number,
                                      struct item item) {
    struct buffer *elements = &editor->space->elements;
    if (editor->status != STATUS_OK) return;
    item_append(elements, &item);
    if (check(editor, !elements->failed)) note_kind(editor, kind, number);
}

void editor_remove(struct editor *editor, struct slice member) {
    if (editor->collection.count > 0) note_change(editor, EFFECT_REMOVE_MEMBERS, 0, item_of(member));
}

void editor_insert(struct editor *editor, size_t position, struct slice member) {
    assert(position <= editor->collection.count);
    note_change(editor, EFFECT_INSERT, position, item_of(member));
}

void editor_replace(struct editor *editor, size_t position, struct slice member) {
    assert(position < editor->collection.count);
    note_change(editor, EFFECT_REPLACE, position, item_of(member));
}

void editor_remove_equal(struct editor *editor, struct slice member, uint64_t most, enum list_end end) {
    if (editor->collection.count > 0)
        note_change(editor, EFFECT_REMOVE_EQUAL, most << 1 | (end == LIST_BACK ? 1 : 0), item_of(member));
}

static void note_range(struct editor *editor, enum effect_kind kind, size_t first, size_t count) {
    assert(type_is_ordered(editor->collection.type) && first + count <= editor->collection.count);
    editor->range_count = count;
    note_change(editor, kind, first, item_of_integer((int64_t)count));
}

void editor_remove_range(struct editor *editor, size_t first, size_t count) {
    if (count > 0) note_range(editor, EFFECT_REMOVE_RANGE, first, count);
}

void editor_keep_range(struct editor *editor, size_t first, size_t count) {
    if (count < editor->collection.count) note_range(editor, EFFECT_KEEP_RANGE, first, count);
}

static void remove_members(struct editor *editor, struct slice items) {
    struct collection *collection = &editor->collection;
    char digits[INT64_TEXT_MAX];
    for (const char *at = items.data; at < items.data + items.length;) {
        struct slice member = item_take(&at, digits);
        if (collection->large)
            members_remove(large_members(collection->large), member);
        else
            repack_remove(collection, working_copy(editor), member);
    }
}

static void remove_range(struct editor *editor, size_t first, size_t count) {
    struct collection *collection = &editor->collection;
    if (count == collection->count) { /* the caller deletes it, which frees a large one in steps */
        collection_view_nothing(collection, collection->type);
    } else if (!collection->large) {
        repack_remove_range(collection, working_copy(editor), first, count);
    } else {
        if (collection->type == TYPE_LIST)
            deque_remove_range(large_deque(collection->large), first, count);
        else
            members_remove_range(large_members(collection->large), first, count);
        collection->count -= count;
    }
}

static void remove_equal(struct editor *editor, const struct item *item, uint64_t most, bool from_back) {
    struct collection *list = &editor->collection;
    if (list->large) {
        deque_remove_equal(large_deque(list->large), item, most, from_back);
        return;
    }
    struct equal_items equal = items_choose_equal(list->packed, item, most, from_back);
    list->packed.length = items_remove_equal(working_copy(editor), list->packed.length, item, equal);
    list->count -= equal.count;
}

static void carry_out(struct editor *editor) {
    struct slice items = buffer_slice(&editor->space->elements);
    const char *at = items.data;
    char digits[INT64_TEXT_MAX];
    size_t number = editor->number;
    if (editor->kind == EFFECT_REMOVE_MEMBERS) {
        remove_members(editor, items);
    } else if (editor->kind == EFFECT_REMOVE_RANGE) {
        remove_range(editor, number, editor->range_count);
    } else if (editor->kind == EFFECT_KEEP_RANGE) {
        size_t end = number + editor->range_count;
        if (end == number) number = end = 0;
        remove_range(editor, end, editor->collection.count - end);
        remove_range(editor, 0, number);
    } else {
        struct item item = item_of(item_take(&at, digits));
        if (editor->kind == EFFECT_REMOVE_EQUAL)
            remove_equal(editor, &item, editor->number >> 1, editor->number & 1);
        else
            insert_item(editor, number, editor->kind == EFFECT_REPLACE, &item);
    }
}

/* Ending. */

size_t editor_bytes(const struct editor *editor) {
    struct large *large = editor->collection.large;
    bool is_to_add = editor->kind == EFFECT_INSERT || editor->kind == EFFECT_REPLACE;
    size_t to_add = is_to_add ? editor->space->elements.length : 0;
    if (!large) return editor->collection.packed.length + to_add;
    large_note_change(large);
    return large->tenant.bytes + to_add;
}

static struct put put_at(const struct buffer *undo, size_t offset) {
    struct put put;
    memcpy(&put, undo->data + offset, sizeof put);
    return put;
}

bool editor_complete(struct editor *editor) {
    struct collection *collection = &editor->collection;
    struct buffer *undo = &editor->space->undo;
    assert(editor->status == STATUS_OK);
    for (size_t at = 0; at < undo->length; at += sizeof(struct put))
        members_confirm(large_members(collection->large), put_at(undo, at));
    undo->length = editor->pushed = 0;
    bool is_noted = editor->kind >= EFFECT_REMOVE_MEMBERS;
    size_t count_before = collection->count;
    if (is_noted) carry_out(editor);
    if (collection->large) {
        collection->count = large_count(collection->large);
        large_note_change(collection->large);
    }
    if (is_noted && editor->kind != EFFECT_REPLACE && collection->count == count_before) editor->kind = 0;
    return editor->status == STATUS_OK;
}

void editor_cancel(struct editor *editor) {
    struct large *large = editor->collection.large;
    struct buffer *undo = &editor->space->undo;
    if (!large) return;
    if (editor->owns_large) {
        store_discard(&large->tenant);
        return;
    }
    for (size_t at = undo->length; at > 0; at -= sizeof(struct put))
        members_undo(large_members(large), put_at(undo, at - sizeof(struct put)));
    if (editor->pushed > 0) {
        size_t first = editor->kind == EFFECT_PUSH_FRONT ? 0 : editor->collection.count - editor->pushed;
        deque_remove_range(large_deque(large), first, editor->pushed);
    }
    large_note_change(large);
}

struct slice editor_packed_value(const struct editor *editor) {
    const struct collection *collection = &editor->collection;
    uint64_t header = packed_header(collection->count, collection->width);
    char *start = working_copy(editor) - varint_size(header);
    store_varint(start, header);
    return (struct slice){start, varint_size(header) + collection->packed.length};
}

void gatherer_init(struct gatherer *gatherer, struct store *store, enum value_type type) {
    gatherer->space = (struct editor_space){0};
    collection_view_nothing(&gatherer->editor.collection, type);
    editor_begin(&gatherer->editor, store, &gatherer->space);
    gatherer->editor.keeps_elements = false;
}

void gatherer_release(struct gatherer *gatherer) {
    editor_cancel(&gatherer->editor);
    editor_space_trim(&gatherer->space, 0);
}
