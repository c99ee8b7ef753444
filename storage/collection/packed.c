#include "storage/collection/packed.h"

bool flat_take_header(struct slice *bytes, uint64_t *count) {
    const char *at = bytes->data;
    uint64_t header;
    if (!take_varint(&at, at + bytes->length, &header)) return false;
    *bytes = slice_after(*bytes, (size_t)(at - bytes->data));
    *count = header >> 2;
    return *count > 0 && header == packed_header(*count, 0);
}

bool packed_is_sound(const struct entry *entry) {
    const char *at = entry->value.data, *end = at + entry->value.length;
    uint64_t header;
    if (!take_varint(&at, end, &header)) return false;
    struct slice elements = {at, (size_t)(end - at)};
    uint64_t count = header >> 2, width_code = header & 3;
    bool is_packed = entry->form == FORM_PACKED;
    if (count == 0) return false;
    if (is_packed && (count > PACKED_MOST_ELEMENTS || entry->value.length > PACKED_MOST_BYTES)) return false;
    if (width_code == 0) return elements_count(elements, entry->type) == count;
    return is_packed && entry->type == TYPE_SET && elements.length == count << width_code;
}

static inline int64_t integer_at(const struct collection *set, size_t position) {
    switch (set->width) {
    case 2: return (int16_t)load_le(set->packed.data + 2 * position, 2);
    case 4: return (int32_t)load_le(set->packed.data + 4 * position, 4);
    default: return (int64_t)load_le(set->packed.data + 8 * position, 8);
    }
}

static struct spot find_integer(const struct collection *set, struct slice member) {
    int64_t wanted;
    if (!text_is_integer(member, &wanted)) return (struct spot){set->count, set->packed.length};
    size_t low = 0, high = set->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (integer_at(set, middle) < wanted)
            low = middle + 1;
        else
            high = middle;
    }
    bool is_present = low < set->count && integer_at(set, low) == wanted;
    return (struct spot){low, low * set->width, is_present ? set->width : 0};
}

struct spot packed_find(const struct collection *collection, struct slice member) {
    if (collection->width > 0) return find_integer(collection, member);
    const struct item wanted = item_of(member);
    const enum value_type type = collection->type;
    const char *start = collection->packed.data, *at = start;
    for (size_t position = 0; position < collection->count; position++) {
        const char *next = element_skip(at, type);
        if (item_is_at(&wanted, at))
            return (struct spot){position, (size_t)(at - start), (size_t)(next - at)};
        at = next;
    }
    return (struct spot){collection->count, collection->packed.length};
}

struct spot packed_find_bound(const struct collection *collection, const struct bound *bound) {
    const char *at = collection->packed.data;
    size_t position = 0;
    for (; position < collection->count; position++) {
        const char *member = at, *after = item_skip(at);
        char digits[INT64_TEXT_MAX];
        bool is_before;
        if (bound_needs_member(bound, item_take_score(&after), &is_before))
            is_before = member_is_before(item_take(&member, digits), bound);
        if (!is_before) break;
        at = after;
    }
    return (struct spot){position, (size_t)(at - collection->packed.data)};
}

size_t packed_offset_of(const struct collection *collection, size_t position) {
    const char *start = collection->packed.data;
    if (collection->width > 0) return position * collection->width;
    if (position == collection->count) return collection->packed.length;
    if (collection->offsets) return collection->offsets[position];
    return (size_t)(elements_skip(start, collection->type, position) - start);
}

bool flat_reader_start(struct flat_reader *reader, struct input *input, enum value_type type) {
    *reader = (struct flat_reader){.input = input, .type = type};
    input_need(input, VARINT_MAX_BYTES);
    struct slice rest = input->rest;
    if (!flat_take_header(&rest, &reader->count)) return false;
    input_take(input, input->rest.length - rest.length);
    reader->left = reader->count;
    return true;
}

bool flat_reader_next(struct flat_reader *reader, struct element *element) {
    struct input *input = reader->input;
    size_t size;
    while ((size = element_measure(input->rest, reader->type)) > input->rest.length)
        if (size == ELEMENT_MALFORMED || !input_need(input, size)) return false;
    const char *at = input_take(input, size).data;
    element_take(&at, reader->type, &reader->digits, element);
    reader->left--;
    return true;
}
