#include "storage/rdb/shapes.h"

#include <stdlib.h>

enum fork { BOTH, REDIS, VALKEY };

/* The forks number alike up to type 21 and from opcode 244. Other servers put codes of their own in the gap
 * between, in files of older versions, so a code there counts only from the version that brought it. */
struct origin {
    enum fork fork;
    unsigned since;
};

static bool applies(struct origin origin, struct rdb_version version) {
    return version.number >= origin.since &&
           (origin.fork == BOTH || (origin.fork == VALKEY) == version.is_valkey);
}

const struct rdb_other *rdb_other_of(struct rdb_version version, uint64_t code) {
    static const struct {
        uint8_t code;
        struct rdb_other other;
        struct origin origin;
    } types[] = {
        {1, {RDB_LIST, "(s)"}},
        {2, {RDB_SET, "(s)"}},
        {3, {RDB_ZSET, "(sf)"}},
        {4, {RDB_HASH, "(ss)"}},
        {5, {RDB_ZSET, "(s8)"}},
        {7, {RDB_MODULE, "lm"}},
        {9, {RDB_HASH, "s"}},
        {10, {RDB_LIST, "s"}},
        {11, {RDB_SET, "s"}},
        {12, {RDB_ZSET, "s"}},
        {13, {RDB_HASH, "s"}},
        {14, {RDB_LIST, "(s)"}},
        {15, {RDB_STREAM, "(ss)lll(sll(888l)(s8(88)))"}},
        {16, {RDB_HASH, "s"}},
        {17, {RDB_ZSET, "s"}},
        {18, {RDB_LIST, "(ls)"}},
        {19, {RDB_STREAM, "(ss)llllllll(slll(888l)(s8(88)))"}},
        {20, {RDB_SET, "s"}},
        {21, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88)))"}},
        {22, {RDB_HASH, "(lss)"}, {REDIS}},
        {23, {RDB_HASH, "s"}, {REDIS}},
        {24, {RDB_HASH, "8(lss)"}, {REDIS}},
        {25, {RDB_HASH, "8s"}, {REDIS}},
        {26, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88)))ll(s(sll))ll"}, {REDIS, 13}},
        {27, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88))(88))ll(s(sll))ll"}, {REDIS, 14}},
        {28, {RDB_ARRAY, "a"}, {REDIS, 14}},
        {29, {RDB_HASH, NULL}, {REDIS, 15}},
        {30, {RDB_HASH, "s"}, {REDIS, 15}},
        {31, {RDB_HASH, NULL}, {REDIS, 15}},
        {32, {RDB_HASH, "t"}, {REDIS, 15}},
        {34, {RDB_SET, "8s"}, {REDIS, 17}},
        {35, {RDB_SET, "8(ls)"}, {REDIS, 17}},
        {22, {RDB_HASH, "(ss8)"}, {VALKEY, 80}},
        {23, {RDB_PATH_HASH, "(s(ss))"}, {VALKEY, 81}},
    };
    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (types[i].code == code && applies(types[i].origin, version)) return &types[i].other;
    return NULL;
}

const char *rdb_shape_of_metadata(struct rdb_version version, uint64_t opcode) {
    static const struct {
        uint8_t opcode;
        const char *shape;
        struct origin origin;
    } kinds[] = {
        {RDB_OP_RESIZE_DB, "ll"},
        {RDB_OP_MODULE_AUX, "lllm"},
        {RDB_OP_EARLY_FUNCTION, "ss(s)s"},
        {RDB_OP_FUNCTION, "s"},
        {RDB_OP_SLOT_INFO, "lll"},
        {RDB_OP_KEY_METADATA, "(4m)", {REDIS, 13}},
        {RDB_OP_HASH_TEMPLATE, "T", {REDIS, 15}},
        {RDB_OP_NO_EVICTION, "", {REDIS, 16}},
        {RDB_OP_SLOT_IMPORT, "s(ll)", {VALKEY, 80}},
    };
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (kinds[i].opcode == opcode && applies(kinds[i].origin, version)) return kinds[i].shape;
    return NULL;
}

static void skip_module_fields(struct rdb_decoder *decoder) {
    enum { END, SIGNED, UNSIGNED, FLOAT, DOUBLE, STRING };
    for (uint64_t kind; (kind = rdb_read_length(decoder)) != END;) {
        if (kind == SIGNED || kind == UNSIGNED)
            rdb_read_length(decoder);
        else if (kind == FLOAT || kind == DOUBLE)
            rdb_skip_bytes(decoder, kind == FLOAT ? 4 : 8);
        else if (kind == STRING)
            rdb_skip_string(decoder);
        else
            rdb_reject(decoder, "a module's value is malformed");
    }
}

static void skip_float_text(struct rdb_decoder *decoder) {
    enum { WITHOUT_TEXT = 253 }; /* and above: NaN and the infinities */
    uint64_t length = rdb_read_le(decoder, 1);
    if (length < WITHOUT_TEXT) rdb_skip_bytes(decoder, length);
}

static void skip_array(struct rdb_decoder *decoder) {
    enum { STRING, INTEGER, DOUBLE, SHORT_STRING };
    uint64_t count = rdb_read_length(decoder);
    bool has_cursor = rdb_read_length(decoder) != 0;
    if (has_cursor) rdb_read_length(decoder);
    for (; count > 0 && !decoder->problem; count--) {
        rdb_read_length(decoder); /* the index */
        uint64_t kind = rdb_read_length(decoder);
        if (kind == STRING || kind == SHORT_STRING)
            rdb_skip_string(decoder);
        else if (kind == INTEGER || kind == DOUBLE)
            rdb_skip_bytes(decoder, 8);
        else
            rdb_reject(decoder, "an array's element is malformed");
    }
}

static void skip_strings(struct rdb_decoder *decoder, uint64_t count) {
    for (; count > 0 && !decoder->problem; count--) rdb_skip_string(decoder);
}

/* A hash that uses a template does not say how many values it has, so the template's size is kept. */
struct hash_template {
    uint64_t number, field_count;
};

static int compare_templates(const void *left, const void *right) {
    const struct hash_template *a = left, *b = right;
    return (a->number > b->number) - (a->number < b->number);
}

static void note_template(struct rdb_decoder *decoder, struct rdb_templates *templates) {
    struct hash_template added = {.number = rdb_read_length(decoder)};
    added.field_count = rdb_read_length(decoder);
    skip_strings(decoder, added.field_count);
    if (rdb_reserve(decoder, &templates->list, sizeof added))
        buffer_append(&templates->list, (struct slice){(const char *)&added, sizeof added});
    templates->is_sorted = false;
}

static const struct hash_template *find_template(struct rdb_templates *templates, uint64_t number) {
    struct hash_template wanted = {.number = number};
    size_t count = templates->list.length / sizeof wanted;
    if (count == 0) return NULL;
    if (!templates->is_sorted) qsort(templates->list.data, count, sizeof wanted, compare_templates);
    templates->is_sorted = true; /* for good, since they all come before the first key */
    return bsearch(&wanted, templates->list.data, count, sizeof wanted, compare_templates);
}

static void skip_template_values(struct rdb_decoder *decoder, struct rdb_templates *templates) {
    const struct hash_template *found = find_template(templates, rdb_read_length(decoder));
    if (found)
        skip_strings(decoder, found->field_count);
    else
        rdb_reject(decoder, "a hash uses a template that is missing");
}

static const char *end_of_group(const char *shape) {
    for (int depth = 1; depth > 0; shape++) depth += (*shape == '(') - (*shape == ')');
    return shape;
}

void rdb_skip_shape(struct rdb_decoder *decoder, struct rdb_templates *templates, const char *shape) {
    while (*shape && *shape != ')') {
        switch (*shape++) {
        case 's': rdb_skip_string(decoder); break;
        case 'l': rdb_read_length(decoder); break;
        case '4': rdb_skip_bytes(decoder, 4); break;
        case '8': rdb_skip_bytes(decoder, 8); break;
        case 'f': skip_float_text(decoder); break;
        case 'm': skip_module_fields(decoder); break;
        case 'a': skip_array(decoder); break;
        case 'T': note_template(decoder, templates); break;
        case 't': skip_template_values(decoder, templates); break;
        default:
            for (uint64_t count = rdb_read_length(decoder); count > 0 && !decoder->problem; count--)
                rdb_skip_shape(decoder, templates, shape);
            shape = end_of_group(shape);
        }
    }
}
