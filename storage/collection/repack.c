#include "storage/collection/repack.h"

#include <assert.h>

/* A collection is packed wherever that is smaller and quicker than Redis, whose defaults some of these are.
 */
enum {
    MOST_FIELDS = 512,
    MOST_INTEGERS = 512,
    MOST_STRINGS = 64, /* in a set */
    MOST_ORDERED = 128,
    MOST_LIST_BYTES = 4 * KIB,
    /* Long items put a cache miss in each step of a search, so only a few of them are packed. */
    LONGEST_OF_MANY = 64,
    FEW_ELEMENTS = 16,
    MOST_BYTES_OF_FEW = 8 * KIB,
    MOST_BYTES = PACKED_MOST_BYTES - VARINT_MAX_BYTES,
};

static bool stays_small(enum value_type type, size_t count, size_t bytes, const struct encoded *added) {
    if (count <= FEW_ELEMENTS) return bytes <= MOST_BYTES_OF_FEW;
    size_t most = type == TYPE_HASH ? MOST_FIELDS : type == TYPE_SET ? MOST_STRINGS : MOST_ORDERED;
    size_t longest = MAX(added->member.string.length, added->rest.string.length);
    return count <= most && longest <= LONGEST_OF_MANY &&
           bytes <= MIN(count * 2 * (1 + LONGEST_OF_MANY), MOST_BYTES);
}

/* Puts a gap of `added` bytes in place of `removed` bytes, and returns it. */
static char *splice(struct collection *collection, char *bytes, size_t offset, size_t removed, size_t added) {
    size_t length = collection->packed.length;
    assert(offset + removed <= length && length - removed + added <= PACKED_MOST_BYTES);
    if (added != removed)
        memmove(bytes + offset + added, bytes + offset + removed, length - offset - removed);
    collection->packed.length = length - removed + added;
    return bytes + offset;
}

/* Sets of integers. */

static void widen(struct collection *set, char *bytes, unsigned width) {
    for (size_t i = set->count; i-- > 0;)
        store_le(bytes + i * width, (uint64_t)load_signed(bytes + i * set->width, set->width), width);
    set->width = width;
    set->packed.length = set->count * width;
}

static enum repack_result add_integer(struct collection *set, char *bytes, size_t position, int64_t number) {
    if (set->count >= MOST_INTEGERS) return REPACK_TOO_LARGE;
    unsigned width = number == (int16_t)number ? 2 : number == (int32_t)number ? 4 : 8;
    if (width > set->width) widen(set, bytes, width);
    store_le(splice(set, bytes, position * set->width, 0, set->width), (uint64_t)number, set->width);
    set->count++;
    return REPACK_ADDED;
}

static void turn_integers_into_items(struct collection *set, char *bytes) {
    char items[MOST_STRINGS * ITEM_HEAD_MAX], *to = items, digits[INT64_TEXT_MAX];
    assert(set->count <= MOST_STRINGS);
    for (size_t i = 0; i < set->count; i++) {
        struct item item = item_of(integer_as_text(load_signed(bytes + i * set->width, set->width), digits));
        to = item_store(to, &item);
    }
    set->width = 0;
    set->packed.length = (size_t)(to - items);
    store_bytes(bytes, items, set->packed.length);
}

/* Any type. */

static bool has_same_score(const char *element, double score) {
    const char *at = item_skip(element);
    return item_take_score(&at) == score;
}

enum repack_result repack_put(struct collection *collection, char *bytes, const struct element *element,
                              const struct encoded *encoded) {
    enum value_type type = collection->type;
    struct spot spot = packed_find(collection, element->member);
    bool is_new = spot.size == 0;
    int64_t number;
    if (type == TYPE_SET && !is_new) return REPACK_SAME;
    if (type == TYPE_ZSET && !is_new && has_same_score(bytes + spot.offset, element->score))
        return REPACK_SAME;
    if (type == TYPE_SET && (collection->width > 0 || collection->count == 0) &&
        text_is_integer(element->member, &number))
        return add_integer(collection, bytes, spot.position, number);

    size_t count = collection->count + (is_new ? 1 : 0);
    if (!stays_small(type, count, collection->packed.length - spot.size + encoded->size, encoded))
        return REPACK_TOO_LARGE;
    if (collection->width > 0) {
        turn_integers_into_items(collection, bytes);
        spot.offset = collection->packed.length;
    }
    if (type == TYPE_ZSET) {
        struct bound bound = bound_before(element);
        splice(collection, bytes, spot.offset, spot.size, 0);
        collection->count = count - 1;
        spot = packed_find_bound(collection, &bound);
    }
    encoded_store(splice(collection, bytes, spot.offset, spot.size, encoded->size), encoded);
    collection->count = count;
    return is_new ? REPACK_ADDED : REPACK_CHANGED;
}

/* The offset and the size of some neighbouring elements. */
static struct spot find_range(const struct collection *collection, size_t first, size_t count) {
    size_t offset = packed_offset_of(collection, first);
    const char *start = collection->packed.data + offset;
    if (first + count == collection->count)
        return (struct spot){first, offset, collection->packed.length - offset};
    return (struct spot){first, offset, (size_t)(elements_skip(start, collection->type, count) - start)};
}

bool repack_insert(struct collection *list, char *bytes, size_t position, size_t removed,
                   const struct item *item) {
    struct spot spot = find_range(list, position, removed);
    size_t count = list->count - removed + 1;
    if (count > MOST_ORDERED || list->packed.length - spot.size + item_size(item) > MOST_LIST_BYTES)
        return false;
    item_store(splice(list, bytes, spot.offset, spot.size, item_size(item)), item);
    list->count = count;
    return true;
}

void repack_remove(struct collection *collection, char *bytes, struct slice member) {
    struct spot spot = packed_find(collection, member);
    if (spot.size == 0) return;
    splice(collection, bytes, spot.offset, spot.size, 0);
    collection->count--;
}

void repack_remove_range(struct collection *collection, char *bytes, size_t first, size_t count) {
    struct spot spot = find_range(collection, first, count);
    splice(collection, bytes, spot.offset, spot.size, 0);
    collection->count -= count;
}
