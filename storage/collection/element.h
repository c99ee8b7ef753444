/* The elements of collections, and their bytes in records, snapshots and the log.
 *
 * An element is one or two items. An item is a tag, then the bytes that the tag calls for:
 *
 *     0 to 239     a string of that many bytes
 *     240 to 247   an integer of 1 to 8 bytes
 *     248, 249     a float or a double, for a score that is no integer
 *     255          a varint, then a string of that many bytes
 *
 * A string that is an integer in canonical form is always written as one, and every item in its shortest
 * form. So two strings are equal exactly when their items are. */
#pragma once

#include "common/buffer.h"
#include "common/number.h"
#include "storage/entry.h"

/* Borrowed. A field that its type does not use is zero or empty. */
struct element {
    struct slice member; /* a hash's field, and the whole of a list's element */
    struct slice value;  /* in a hash */
    double score;        /* in a sorted set; never NaN */
};

/* Where an element's integers are spelt out as it is read. */
struct digits {
    char member[INT64_TEXT_MAX], value[INT64_TEXT_MAX];
};

enum item_tag {
    ITEM_LONGEST_SHORT = 239,
    ITEM_INTEGER = 240,
    ITEM_FLOAT = 248,
    ITEM_DOUBLE = 249,
    ITEM_LONG = 255,
};

enum { ITEM_HEAD_MAX = 1 + VARINT_MAX_BYTES }; /* all of an item but the bytes of a string */

static inline bool type_has_pairs(enum value_type type) {
    return type == TYPE_HASH || type == TYPE_ZSET;
}

static inline bool type_is_ordered(enum value_type type) {
    return type == TYPE_ZSET || type == TYPE_LIST;
}

/* Quick to say no to most text. */
static inline bool may_be_integer(struct slice text) {
    return text.length - 1 < INT64_TEXT_MAX && (uint8_t)text.data[0] <= '9';
}

static inline bool text_is_integer(struct slice text, int64_t *number) {
    return may_be_integer(text) && parse_int64(text, number);
}

static inline struct slice integer_as_text(int64_t number, char digits[INT64_TEXT_MAX]) {
    return (struct slice){digits, (size_t)(format_int64(digits, number) - digits)};
}

/* A little-endian integer of 1 to 8 bytes. */
int64_t load_signed(const char *from, size_t width);

/* Writing. */

/* An item whose string has not been copied yet. */
struct item {
    uint64_t number; /* the bytes between the tag and any string, little-endian */
    uint8_t tag, number_size;
    struct slice string; /* borrowed; empty for a number */
};

struct item item_of_integer(int64_t number);
struct item item_of_unusual(struct slice text);

static ALWAYS_INLINE struct item item_of(struct slice text) {
    if (UNLIKELY(text.length > ITEM_LONGEST_SHORT || may_be_integer(text))) return item_of_unusual(text);
    return (struct item){.tag = (uint8_t)text.length, .string = text};
}

static inline size_t item_size(const struct item *item) {
    return 1U + item->number_size + item->string.length;
}

/* Whether the item that this process wrote at `at` is this one. */
static inline bool item_is_at(const struct item *item, const char *at) {
    if ((uint8_t)*at++ != item->tag) return false;
    for (size_t i = 0; i < item->number_size; i++)
        if ((uint8_t)*at++ != (uint8_t)(item->number >> 8 * i)) return false;
    return slice_equals((struct slice){at, item->string.length}, item->string);
}

static inline char *item_store(char *to, const struct item *item) {
    *to++ = (char)item->tag;
    for (size_t i = 0; i < item->number_size; i++) *to++ = (char)(item->number >> 8 * i);
    return store_bytes(to, item->string.data, item->string.length);
}

static inline void item_append(struct buffer *out, const struct item *item) {
    if (buffer_reserve(out, item_size(item))) buffer_extend_to(out, item_store(buffer_end(out), item));
}

/* An element's items, which borrow from it. The second is empty and not stored if its type has only one. */
struct encoded {
    struct item member, rest;
    bool has_rest;
    size_t size;
};

struct item item_of_score(double score);

static ALWAYS_INLINE void element_encode(struct encoded *encoded, enum value_type type,
                                         const struct element *element) {
    encoded->member = item_of(element->member);
    if (type == TYPE_HASH)
        encoded->rest = item_of(element->value);
    else if (type == TYPE_ZSET)
        encoded->rest = item_of_score(element->score);
    else
        encoded->rest = (struct item){.string = SLICE("")};
    encoded->has_rest = type_has_pairs(type);
    encoded->size = item_size(&encoded->member) + (encoded->has_rest ? item_size(&encoded->rest) : 0);
}

static inline char *encoded_store(char *to, const struct encoded *encoded) {
    to = item_store(to, &encoded->member);
    return encoded->has_rest ? item_store(to, &encoded->rest) : to;
}

static inline void encoded_append(struct buffer *out, const struct encoded *encoded) {
    if (buffer_reserve(out, encoded->size)) buffer_extend_to(out, encoded_store(buffer_end(out), encoded));
}

void element_append(struct buffer *out, enum value_type type, const struct element *element);

/* Reading bytes that this process wrote, or that element_measure has passed. */

/* With its tag, which is not ITEM_LONG. */
static inline size_t item_size_by_tag(unsigned tag) {
    if (LIKELY(tag <= ITEM_LONGEST_SHORT)) return 1 + tag;
    if (tag < ITEM_FLOAT) return 2 + tag - ITEM_INTEGER;
    return 1 + (tag == ITEM_FLOAT ? sizeof(float) : sizeof(double));
}

static inline const char *item_skip(const char *at) {
    unsigned tag = (uint8_t)*at;
    if (LIKELY(tag != ITEM_LONG)) return at + item_size_by_tag(tag);
    at++;
    uint64_t length = take_trusted_varint(&at);
    return at + length;
}

static inline const char *element_skip(const char *at, enum value_type type) {
    at = item_skip(at);
    return type_has_pairs(type) ? item_skip(at) : at;
}

static inline const char *elements_skip(const char *at, enum value_type type, size_t count) {
    for (size_t items = type_has_pairs(type) ? 2 * count : count; items > 0; items--) at = item_skip(at);
    return at;
}

struct slice item_take_unusual(const char **at, char digits[INT64_TEXT_MAX]);

static inline struct slice item_take(const char **at, char digits[INT64_TEXT_MAX]) {
    size_t tag = (uint8_t) * *at;
    if (UNLIKELY(tag > ITEM_LONGEST_SHORT)) return item_take_unusual(at, digits);
    *at += 1 + tag;
    return (struct slice){*at - tag, tag};
}

double item_take_score(const char **at);

static inline void element_take(const char **at, enum value_type type, struct digits *digits,
                                struct element *element) {
    element->member = item_take(at, digits->member);
    element->value = type == TYPE_HASH ? item_take(at, digits->value) : SLICE("");
    element->score = type == TYPE_ZSET ? item_take_score(at) : 0;
}

/* Among the items of a run that equal one: `count` of them, after the first `spared`. */
struct equal_items {
    size_t spared, count;
};

/* Up to `most`, the nearest to one end. */
struct equal_items items_choose_equal(struct slice items, const struct item *item, uint64_t most,
                                      bool from_back);

/* Closes up the run over those, and returns its new length. */
size_t items_remove_equal(char *items, size_t length, const struct item *item, struct equal_items equal);

/* Checking bytes from outside. */

#define ELEMENT_MALFORMED SIZE_MAX

/* The size of the element that `bytes` starts with. If it is cut short this is more than their length: as
 * many as are needed to learn more. */
size_t element_measure(struct slice bytes, enum value_type type);

/* How many whole elements `bytes` is, or ELEMENT_MALFORMED. */
size_t elements_count(struct slice bytes, enum value_type type);

/* Finding elements by number. They can only be skipped forward, so going back costs a pass from the start.
 * Each pass leaves landmarks for the next few steps back. All zeros is none. */

enum { LANDMARKS = 32 };

struct landmarks {
    uint16_t first, count;
    uint16_t offsets[LANDMARKS];
};

/* For a run of fewer than 65,536 elements, each of which starts within 64 KiB. */
size_t elements_mark_up_to(const char *elements, enum value_type type, size_t number,
                           struct landmarks *marks);

static inline size_t elements_offset_of(const char *elements, enum value_type type, size_t number,
                                        struct landmarks *marks) {
    if (number - marks->first < marks->count) return marks->offsets[number - marks->first];
    return elements_mark_up_to(elements, type, number, marks);
}
