#include "storage/collection/redo.h"

static bool is_range(enum effect_kind kind) {
    return kind == EFFECT_REMOVE_RANGE || kind == EFFECT_KEEP_RANGE;
}

static bool take_count(const struct effect *effect, int64_t *count) {
    char digits[INT64_TEXT_MAX];
    const char *at = effect->entry.value.data;
    return parse_int64(item_take(&at, digits), count) && *count >= 0;
}

bool redo_is_sound(const struct effect *effect) {
    bool is_put = effect->kind == EFFECT_PUT_MEMBERS;
    if (is_put && effect->number != TYPE_HASH && effect->number != TYPE_SET && effect->number != TYPE_ZSET)
        return false;
    size_t count = elements_count(effect->entry.value, is_put ? (enum value_type)effect->number : TYPE_LIST);
    if (count == 0 || count == ELEMENT_MALFORMED) return false;
    int64_t removed;
    if (effect->kind <= EFFECT_REMOVE_MEMBERS) return true;
    return count == 1 && (!is_range(effect->kind) || take_count(effect, &removed));
}

enum value_type redo_new_type(const struct effect *effect) {
    if (effect->kind == EFFECT_PUT_MEMBERS) return (enum value_type)effect->number;
    return effect->kind == EFFECT_PUSH_FRONT || effect->kind == EFFECT_PUSH_BACK ? TYPE_LIST : TYPE_STRING;
}

uint64_t redo_range_count(const struct effect *effect) {
    int64_t count = 0;
    take_count(effect, &count);
    return (uint64_t)count;
}

bool redo_suits(const struct effect *effect, enum value_type type) {
    if (effect->kind == EFFECT_PUT_MEMBERS) return type == effect->number;
    if (effect->kind == EFFECT_REMOVE_MEMBERS) return type != TYPE_STRING && type != TYPE_LIST;
    return is_range(effect->kind) ? type_is_ordered(type) : type == TYPE_LIST;
}

static void redo_range(struct editor *editor, const struct effect *effect) {
    size_t first = MIN(effect->number, editor->collection.count);
    size_t count = MIN(redo_range_count(effect), editor->collection.count - first);
    if (effect->kind == EFFECT_REMOVE_RANGE)
        editor_remove_range(editor, first, count);
    else
        editor_keep_range(editor, first, count);
}

static void redo_element(struct editor *editor, const struct effect *effect, const struct element *element) {
    uint64_t number = effect->number;
    switch (effect->kind) {
    case EFFECT_PUT_MEMBERS: editor_put(editor, element); break;
    case EFFECT_PUSH_FRONT: editor_push(editor, LIST_FRONT, element->member); break;
    case EFFECT_PUSH_BACK: editor_push(editor, LIST_BACK, element->member); break;
    case EFFECT_REMOVE_MEMBERS: editor_remove(editor, element->member); break;
    case EFFECT_INSERT: editor_insert(editor, MIN(number, editor->collection.count), element->member); break;
    case EFFECT_REPLACE:
        if (number < editor->collection.count) editor_replace(editor, number, element->member);
        break;
    case EFFECT_REMOVE_EQUAL:
        editor_remove_equal(editor, element->member, number >> 1, number & 1 ? LIST_BACK : LIST_FRONT);
        break;
    default: redo_range(editor, effect);
    }
}

void redo(struct editor *editor, const struct effect *effect) {
    enum value_type type = effect->kind == EFFECT_PUT_MEMBERS ? editor->collection.type : TYPE_LIST;
    struct slice elements = effect->entry.value;
    struct digits digits;
    struct element element;
    for (const char *at = elements.data; at < elements.data + elements.length;) {
        element_take(&at, type, &digits, &element);
        redo_element(editor, effect, &element);
    }
}
