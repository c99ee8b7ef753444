#include "storage/collection/element.h"

#include <float.h>
#include <math.h>

#define LARGEST_EXACT_INTEGER 0x1p53

/* Writing. */

static struct item item_with(unsigned tag, uint64_t bits, size_t width) {
    return (struct item){
        .number = bits, .tag = (uint8_t)tag, .number_size = (uint8_t)width, .string = SLICE("")};
}

struct item item_of_integer(int64_t number) {
    size_t width = (size_t)(64 - __builtin_clrsbll(number) + 7) / 8;
    return item_with((unsigned)(ITEM_INTEGER + width - 1), (uint64_t)number, width);
}

struct item item_of_unusual(struct slice text) {
    int64_t number;
    if (text_is_integer(text, &number)) return item_of_integer(number);
    if (text.length <= ITEM_LONGEST_SHORT) return (struct item){.tag = (uint8_t)text.length, .string = text};
    char length[VARINT_MAX_BYTES];
    size_t width = (size_t)(store_varint(length, text.length) - length);
    struct item item = item_with(ITEM_LONG, load_le(length, MIN(width, sizeof(uint64_t))), width);
    item.string = text;
    return item;
}

struct item item_of_score(double score) {
    bool is_negative_zero = score == 0 && signbit(score);
    if (fabs(score) <= LARGEST_EXACT_INTEGER && (double)(int64_t)score == score && !is_negative_zero)
        return item_of_integer((int64_t)score);
    if (isinf(score) || (fabs(score) <= FLT_MAX && (float)score == score)) {
        uint32_t bits;
        memcpy(&bits, &(float){(float)score}, sizeof bits);
        return item_with(ITEM_FLOAT, bits, sizeof bits);
    }
    uint64_t bits;
    memcpy(&bits, &score, sizeof bits);
    return item_with(ITEM_DOUBLE, bits, sizeof bits);
}

void element_append(struct buffer *out, enum value_type type, const struct element *element) {
    struct encoded encoded;
    element_encode(&encoded, type, element);
    encoded_append(out, &encoded);
}

/* Reading. */

int64_t load_signed(const char *from, size_t width) {
    uint64_t bits = 0, sign = (uint64_t)1 << (8 * width - 1);
    for (size_t i = 0; i < width; i++) bits |= (uint64_t)(uint8_t)from[i] << 8 * i;
    return (int64_t)((bits ^ sign) - sign);
}

static int64_t take_integer(const char **at, unsigned tag) {
    size_t width = tag - ITEM_INTEGER + 1;
    *at += width;
    return load_signed(*at - width, width);
}

struct slice item_take_unusual(const char **at, char digits[INT64_TEXT_MAX]) {
    unsigned tag = (unsigned)take_le(at, 1);
    if (tag != ITEM_LONG) return integer_as_text(take_integer(at, tag), digits);
    size_t length = take_trusted_varint(at);
    *at += length;
    return (struct slice){*at - length, length};
}

double item_take_score(const char **at) {
    unsigned tag = (unsigned)take_le(at, 1);
    if (LIKELY(tag < ITEM_FLOAT)) return (double)take_integer(at, tag);
    if (tag == ITEM_FLOAT) {
        float narrow;
        memcpy(&narrow, &(uint32_t){(uint32_t)take_le(at, sizeof narrow)}, sizeof narrow);
        return narrow;
    }
    double score;
    memcpy(&score, &(uint64_t){take_le(at, sizeof score)}, sizeof score);
    return score;
}

struct equal_items items_choose_equal(struct slice items, const struct item *item, uint64_t most,
                                      bool from_back) {
    size_t found = 0, enough = from_back ? SIZE_MAX : most;
    for (const char *at = items.data; at < items.data + items.length && found < enough; at = item_skip(at))
        if (item_is_at(item, at)) found++;
    return found > most ? (struct equal_items){found - most, most} : (struct equal_items){0, found};
}

size_t items_remove_equal(char *items, size_t length, const struct item *item, struct equal_items equal) {
    char *to = items;
    const char *at = items, *kept_from = items;
    while (equal.count > 0) {
        const char *this = at;
        at = item_skip(at);
        if (!item_is_at(item, this)) continue;
        if (equal.spared > 0) {
            equal.spared--;
            continue;
        }
        memmove(to, kept_from, (size_t)(this - kept_from));
        to += this - kept_from;
        kept_from = at;
        equal.count--;
    }
    size_t rest = (size_t)(items + length - kept_from);
    memmove(to, kept_from, rest);
    return (size_t)(to - items) + rest;
}

/* Checking. Each of the first three is as element_measure, for one item. */

static size_t measure_long_string(struct slice bytes) {
    const char *at = bytes.data + 1;
    uint64_t length;
    if (!take_varint(&at, bytes.data + bytes.length, &length))
        return bytes.length < ITEM_HEAD_MAX ? bytes.length + 1 : ELEMENT_MALFORMED;
    return length <= MAX_STRING_BYTES ? (size_t)(at - bytes.data) + length : ELEMENT_MALFORMED;
}

static inline size_t measure_string(struct slice bytes) {
    if (bytes.length == 0) return 1;
    unsigned tag = (uint8_t)bytes.data[0];
    if (LIKELY(tag < ITEM_FLOAT)) return item_size_by_tag(tag);
    return tag == ITEM_LONG ? measure_long_string(bytes) : ELEMENT_MALFORMED;
}

static size_t measure_score(struct slice bytes) {
    if (bytes.length == 0) return 1;
    unsigned tag = (uint8_t)bytes.data[0];
    if (tag < ITEM_INTEGER || tag > ITEM_DOUBLE) return ELEMENT_MALFORMED;
    size_t size = item_size_by_tag(tag);
    return size <= bytes.length && isnan(item_take_score(&bytes.data)) ? ELEMENT_MALFORMED : size;
}

size_t element_measure(struct slice bytes, enum value_type type) {
    size_t member = measure_string(bytes);
    if (member > bytes.length || !type_has_pairs(type)) return member;
    struct slice after = slice_after(bytes, member);
    size_t rest = type == TYPE_HASH ? measure_string(after) : measure_score(after);
    return rest == ELEMENT_MALFORMED ? rest : member + rest;
}

size_t elements_count(struct slice bytes, enum value_type type) {
    size_t count = 0;
    for (; bytes.length > 0; count++) {
        size_t size = element_measure(bytes, type);
        if (size > bytes.length) return ELEMENT_MALFORMED;
        bytes = slice_after(bytes, size);
    }
    return count;
}

NEVER_INLINE size_t elements_mark_up_to(const char *elements, enum value_type type, size_t number,
                                        struct landmarks *marks) {
    marks->count = (uint16_t)MIN(number + 1, LANDMARKS);
    marks->first = (uint16_t)(number + 1 - marks->count);
    const char *at = elements_skip(elements, type, marks->first);
    marks->offsets[0] = (uint16_t)(at - elements);
    for (size_t i = 1; i < marks->count; i++) {
        at = element_skip(at, type);
        marks->offsets[i] = (uint16_t)(at - elements);
    }
    return (size_t)(at - elements);
}
