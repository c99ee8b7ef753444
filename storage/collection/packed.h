/* A collection as one run of bytes: varint(count << 2 | width code), then the elements.
 *
 * With a width code of 0 they are as in element.h, and a packed sorted set has them in order. A packed set
 * that holds only integers has a code of 1, 2 or 3 instead, and the integers in order in 2, 4 or 8 bytes
 * each. */
#pragma once

#include "common/input.h"
#include "storage/collection/collection.h"

#define PACKED_MOST_BYTES (68 * KIB)

/* Whether a collection's value from outside is well formed, and if packed is within the limits. It does not
 * look for a member that comes twice, which can do no harm. */
bool packed_is_sound(const struct entry *entry);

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
