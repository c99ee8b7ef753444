/* Going through the keys of a forged file, and using whatever collections they have. */
#include "storage/keyspace/collections.h"
#include "tests/fuzz/fuzz.h"

static void touch_element(void *context, const struct element *element) {
    (void)context;
    touch(element->member);
    touch(element->value);
}

static void read_all(struct collection *collection) {
    struct collection_walk walk;
    struct element element, found;
    bool is_ordered = type_is_ordered(collection->type);
    collection_walk_start(&walk, collection, 0, collection->count, is_ordered ? BACKWARD : FORWARD);
    while (collection_walk_next(&walk, &element)) {
        touch_element(NULL, &element);
        if (collection->type == TYPE_ZSET)
            REQUIRE(collection_rank(collection, &element) <= collection->count);
        if (collection->type != TYPE_LIST && collection_find(collection, element.member, &found))
            REQUIRE(slice_equals(found.member, element.member));
    }
    if (collection->type != TYPE_LIST)
        REQUIRE(collection_scan(collection, 0, UINT64_MAX, touch_element, NULL) == 0);
}

static void change(struct editor *editor, size_t step) {
    static const char long_member[100] = "";
    struct collection *collection = &editor->collection;
    struct element element;
    if (step % 2 == 0 || collection->count == 0) {
        const struct slice members[] = {SLICE("7"), SLICE("-9000000000"), SLICE("a"), {long_member, 100}};
        editor_add(editor,
                   &(struct element){members[step / 2 % COUNT_OF(members)], SLICE("v"), (double)step});
    } else if (type_is_ordered(collection->type) && step % 4 == 1) {
        editor_remove_range(editor, collection->count / 2, 1);
    } else {
        collection_at(collection, step % collection->count, &element);
        if (collection->type == TYPE_LIST)
            editor_remove_equal(editor, element.member, 2, LIST_BACK);
        else
            editor_remove(editor, element.member);
    }
}

void exercise_collection(struct keyspace *keys, unsigned db, struct slice key, size_t step) {
    struct collection collection;
    struct edit edit;
    if (keyspace_view(keys, db, key, ANY_COLLECTION, &collection) != STATUS_OK) return;
    read_all(&collection);
    if (keyspace_begin_edit(keys, db, key, collection.type, EDIT_AS_IT_IS, &edit) != STATUS_OK) return;
    change(&edit.editor, step);
    REQUIRE(keyspace_finish_edit(&edit) == STATUS_OK);
    if (keyspace_view(keys, db, key, ANY_COLLECTION, &collection) == STATUS_OK) read_all(&collection);
}

void keep_key(void *buffer, const struct entry *entry) {
    buffer_rewind(buffer, 0);
    buffer_append(buffer, entry->key);
}
