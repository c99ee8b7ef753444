/* A collection as one run of bytes: varint(count << 2 | width code), then the elements.
 *
 * With a width code of 0 they are as in element.h, and a packed sorted set has them in order. A packed set
 * that holds only integers has a code of 1, 2 or 3 instead, and the integers in order in 2, 4 or 8 bytes
 * each. */
#pragma once

#include "common/input.h"
#include "storage/collection/collection.h"
#include "storage/collection/order.h"

static inline uint64_t packed_header(size_t count, unsigned width) {
    return (uint64_t)count << 2 | (width > 0 ? (unsigned)__builtin_ctz(width) : 0);
}

/* Whether a collection's value from outside is well formed, and if packed is within the limits. It does not
 * look for a member that comes twice or is out of order, which can do no harm. */
bool packed_is_sound(const struct entry *entry);

/* Where an element is, or would go. */
struct spot {
    size_t position, offset;
    size_t size; /* 0 if it is absent */
};

/* One that is absent would go at the end, unless it is an integer among integers. */
struct spot packed_find(const struct collection *collection, struct slice member);
struct spot packed_find_bound(const struct collection *collection, const struct bound *bound);

/* The offset of any position up to the count. */
size_t packed_offset_of(const struct collection *collection, size_t position);

/* Reads the element at *at, and steps over it. */
static inline void packed_take(const struct collection *collection, const char **at, struct digits *digits,
                               struct element *element) {
    if (LIKELY(collection->width == 0)) {
        element_take(at, collection->type, digits, element);
        return;
    }
    *element =
        (struct element){integer_as_text(load_signed(*at, collection->width), digits->member), SLICE("")};
    *at += collection->width;
}

/* Takes the header off the front of a flat value. False if it is malformed or cut short. */
bool flat_take_header(struct slice *bytes, uint64_t *count);

/* Reads and checks a flat value that need not be in memory whole. */
struct flat_reader {
    struct input *input;
    enum value_type type;
    uint64_t count, left;
    struct digits digits;
};

/* Both are false if the input is malformed, ends too soon or fails. The second is for while `left` is not
 * zero, and its element is good until the next call. */
bool flat_reader_start(struct flat_reader *reader, struct input *input, enum value_type type);
bool flat_reader_next(struct flat_reader *reader, struct element *element);
