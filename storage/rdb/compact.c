#include "storage/rdb/compact.h"

#include "storage/collection/element.h"

#define NOT_STATED UINT64_MAX

enum {
    END_MARK = 0xff,
    LONG_LENGTH = 0xfe, /* in a ziplist or zipmap: four bytes follow */
    ZIPLIST_TAIL_AT = 4,
    LISTPACK_LONGEST_LINK = 5,
};

static void require(struct rdb_items *items, bool holds) {
    static const char *const problems[] = {
        [RDB_LISTPACK] = "a listpack is malformed",
        [RDB_ZIPLIST] = "a ziplist is malformed",
        [RDB_ZIPMAP] = "a zipmap is malformed",
        [RDB_INTSET] = "an intset is malformed",
    };
    if (!holds) rdb_reject(items->decoder, problems[items->form]);
}

static struct slice take(struct rdb_items *items, uint64_t length) {
    require(items, length <= items->rest.length);
    struct slice bytes = {items->rest.data, items->decoder->problem ? 0 : length};
    items->rest = slice_after(items->rest, bytes.length);
    return bytes;
}

static uint64_t take_number(struct rdb_items *items, size_t width) {
    struct slice bytes = take(items, width);
    return load_le(bytes.data, bytes.length);
}

static struct slice take_integer(struct rdb_items *items, size_t width, char *digits) {
    return integer_as_text(rdb_signed(take_number(items, width), 8 * width), digits);
}

static uint64_t take_zip_length(struct rdb_items *items) {
    uint64_t first = take_number(items, 1);
    require(items, first != END_MARK);
    return first == LONG_LENGTH ? take_number(items, 4) : first;
}

/* Listpacks. */

static struct slice take_listpack_content(struct rdb_items *items, char *digits) {
    uint64_t tag = take_number(items, 1);
    if (tag < 0x80) return integer_as_text((int64_t)tag, digits);
    if (tag < 0xc0) return take(items, tag & 0x3f);
    if (tag < 0xe0) return integer_as_text(rdb_signed((tag & 0x1f) << 8 | take_number(items, 1), 13), digits);
    if (tag < 0xf0) return take(items, (tag & 0x0f) << 8 | take_number(items, 1));
    switch (tag) {
    case 0xf0: return take(items, take_number(items, 4));
    case 0xf1: return take_integer(items, 2, digits);
    case 0xf2: return take_integer(items, 3, digits);
    case 0xf3: return take_integer(items, 4, digits);
    case 0xf4: return take_integer(items, 8, digits);
    default: require(items, false); return SLICE("");
    }
}

/* An item ends with its size, in groups of seven bits from the highest. That size does not tell how many
 * groups there are, since Redis writes a leading zero before some. */
static struct slice take_listpack_item(struct rdb_items *items, char *digits) {
    size_t before = items->rest.length;
    struct slice item = take_listpack_content(items, digits);
    uint64_t size = before - items->rest.length, link = take_number(items, 1);
    require(items, link < 0x80);
    for (size_t groups = 1; link < size && groups < LISTPACK_LONGEST_LINK; groups++) {
        uint64_t group = take_number(items, 1);
        require(items, group >= 0x80);
        link = link << 7 | (group & 0x7f);
    }
    require(items, link == size);
    return item;
}

/* Ziplists. */

static struct slice take_ziplist_content(struct rdb_items *items, char *digits) {
    uint64_t tag = take_number(items, 1);
    if (tag < 0x40) return take(items, tag);
    if (tag < 0x80) return take(items, (tag & 0x3f) << 8 | take_number(items, 1));
    if (tag < 0xc0) return take(items, __builtin_bswap32((uint32_t)take_number(items, 4)));
    if (tag >= 0xf1 && tag <= 0xfd) return integer_as_text((int64_t)tag - 0xf1, digits);
    switch (tag) {
    case 0xfe: return take_integer(items, 1, digits);
    case 0xc0: return take_integer(items, 2, digits);
    case 0xf0: return take_integer(items, 3, digits);
    case 0xd0: return take_integer(items, 4, digits);
    case 0xe0: return take_integer(items, 8, digits);
    default: require(items, false); return SLICE("");
    }
}

/* An item starts with the size of the one before, and the header says where the last one is. */
static struct slice take_ziplist_item(struct rdb_items *items, char *digits) {
    const char *start = items->rest.data;
    require(items, take_zip_length(items) == items->last_size);
    struct slice item = take_ziplist_content(items, digits);
    items->last_size = (size_t)(items->rest.data - start);
    if (items->rest.length == 0)
        require(items,
                load_le(items->whole.data + ZIPLIST_TAIL_AT, 4) == (size_t)(start - items->whole.data));
    return item;
}

/* Zipmaps. Fields and values alternate, and a value may have unused bytes after it. */

static struct slice take_zipmap_item(struct rdb_items *items) {
    bool is_value = items->taken % 2 == 1;
    uint64_t length = take_zip_length(items), unused = is_value ? take_number(items, 1) : 0;
    struct slice item = take(items, length);
    take(items, unused);
    return item;
}

/* Headers. Redis takes an empty listpack or ziplist for an empty collection, but an empty zipmap or intset
 * for damage. */

static void take_end_mark(struct rdb_items *items) {
    require(items, slice_ends_with(items->rest, SLICE("\xff")));
    if (!items->decoder->problem) items->rest.length--;
}

static void take_list_header(struct rdb_items *items) {
    require(items, take_number(items, 4) == items->whole.length);
    if (items->form == RDB_ZIPLIST) require(items, take_number(items, 4) < items->whole.length);
    uint64_t count = take_number(items, 2);
    if (count < UINT16_MAX) items->stated = count;
    take_end_mark(items);
}

static void take_zipmap_header(struct rdb_items *items) {
    uint64_t pairs = take_number(items, 1);
    if (pairs != LONG_LENGTH) items->stated = 2 * pairs;
    take_end_mark(items);
    require(items, items->rest.length > 0);
}

static void take_intset_header(struct rdb_items *items) {
    items->width = take_number(items, 4);
    items->stated = take_number(items, 4);
    require(items, (items->width == 2 || items->width == 4 || items->width == 8) && items->stated > 0);
}

struct rdb_items rdb_read_items(struct rdb_decoder *decoder, enum rdb_compact form, struct buffer *scratch) {
    struct slice bytes = rdb_read_string(decoder, scratch);
    struct rdb_items items = {decoder, form, .whole = bytes, .rest = bytes, .stated = NOT_STATED};
    switch (form) {
    case RDB_LISTPACK:
    case RDB_ZIPLIST: take_list_header(&items); break;
    case RDB_ZIPMAP: take_zipmap_header(&items); break;
    case RDB_INTSET: take_intset_header(&items); break;
    }
    return items;
}

bool rdb_items_next(struct rdb_items *items, char digits[INT64_TEXT_MAX], struct slice *item) {
    *item = SLICE("");
    if (items->decoder->problem) return false;
    if (items->rest.length == 0) {
        require(items, items->stated == NOT_STATED || items->stated == items->taken);
        return false;
    }
    switch (items->form) {
    case RDB_LISTPACK: *item = take_listpack_item(items, digits); break;
    case RDB_ZIPLIST: *item = take_ziplist_item(items, digits); break;
    case RDB_ZIPMAP: *item = take_zipmap_item(items); break;
    case RDB_INTSET: *item = take_integer(items, items->width, digits); break;
    }
    items->taken++;
    return !items->decoder->problem;
}
