#include "tools/contents.h"

#include <math.h>

static bool elements_are_equal(const struct element *a, const struct element *b) {
    return slice_equals(a->member, b->member) && slice_equals(a->value, b->value) && a->score == b->score &&
           !signbit(a->score) == !signbit(b->score);
}

static bool lists_are_equal(const struct collection *a, const struct collection *b) {
    struct collection_walk walk_a, walk_b;
    struct element in_a, in_b;
    collection_walk_start(&walk_a, a, 0, a->count, FORWARD);
    collection_walk_start(&walk_b, b, 0, b->count, FORWARD);
    while (collection_walk_next(&walk_a, &in_a) && collection_walk_next(&walk_b, &in_b))
        if (!slice_equals(in_a.member, in_b.member)) return false;
    return true;
}

static bool has_all_of(struct collection *searched, const struct collection *other) {
    struct collection_walk walk;
    collection_walk_start(&walk, other, 0, other->count, FORWARD);
    for (struct element wanted, found; collection_walk_next(&walk, &wanted);)
        if (!collection_find(searched, wanted.member, &found) || !elements_are_equal(&wanted, &found))
            return false;
    return true;
}

bool contents_compare(struct assembler *assembler, const struct entry *a, const struct entry *b,
                      bool *are_equal) {
    *are_equal = a->form == b->form && slice_equals(a->value, b->value);
    if (*are_equal || a->type == TYPE_STRING) return true;
    struct collection first, second;
    collection_view(&first, a);
    collection_view(&second, b);
    if (first.count != second.count) return true;
    if (a->type == TYPE_LIST) {
        *are_equal = lists_are_equal(&first, &second);
        return true;
    }
    struct collection *searched = assembler_copy(assembler, &first);
    *are_equal = searched && has_all_of(searched, &second);
    return searched != NULL;
}

/* A search in these two relies on their order. */
static bool packed_is_in_order(struct collection *packed) {
    struct collection_walk walk;
    struct element element, found;
    collection_walk_start(&walk, packed, 0, packed->count, FORWARD);
    for (size_t position = 0; collection_walk_next(&walk, &element); position++) {
        if (packed->type == TYPE_ZSET && collection_rank(packed, &element) != position) return false;
        if (packed->width > 0 && !collection_find(packed, element.member, &found)) return false;
    }
    return true;
}

bool contents_find_flaws(struct assembler *assembler, const struct entry *entry, struct flaws *flaws) {
    *flaws = (struct flaws){0};
    if (entry->type == TYPE_STRING || entry->type == TYPE_LIST) return true;
    struct collection collection;
    collection_view(&collection, entry);
    const struct collection *distinct = assembler_copy(assembler, &collection);
    if (!distinct) return false;
    flaws->repeats = collection.count - distinct->count;
    flaws->is_out_of_order = entry->form == FORM_PACKED && !packed_is_in_order(&collection);
    return true;
}
