#include "storage/rdb/shapes.h"

const struct rdb_other *rdb_other_of(struct rdb_version version, uint64_t code) {
    static const struct {
        uint8_t code;
        struct rdb_other other;
        struct rdb_origin origin;
    } types[] = {
        {7, {RDB_MODULE, "lm"}},
        {15, {RDB_STREAM, "(ss)lll(sll(888l)(s8(88)))"}},
        {19, {RDB_STREAM, "(ss)llllllll(slll(888l)(s8(88)))"}},
        {21, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88)))"}},
        {26, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88)))ll(s(sll))ll"}, {RDB_REDIS, 13}},
        {27, {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88))(88))ll(s(sll))ll"}, {RDB_REDIS, 14}},
        {28, {RDB_ARRAY, "a"}, {RDB_REDIS, 14}},
        {23, {RDB_PATH_HASH, "(s(ss))"}, {RDB_VALKEY, 81}},
    };
    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (types[i].code == code && rdb_version_has(version, types[i].origin)) return &types[i].other;
    return NULL;
}

const char *rdb_name_of_other(enum rdb_other_type type) {
    static const char *const names[RDB_OTHER_TYPES] = {
        [RDB_HASH_WITH_DEADLINES] = "hash with deadlines on its fields",
        [RDB_SET_WITH_DEADLINES] = "set with deadlines on its members",
        [RDB_STREAM] = "stream",
        [RDB_ARRAY] = "array",
        [RDB_PATH_HASH] = "path hash",
        [RDB_MODULE] = "module",
        [RDB_FUNCTION] = "function library",
    };
    return names[type];
}

const char *rdb_shape_of_metadata(struct rdb_version version, uint64_t opcode) {
    static const struct {
        uint8_t opcode;
        const char *shape;
        struct rdb_origin origin;
    } kinds[] = {
        {RDB_OP_RESIZE_DB, "ll"},
        {RDB_OP_MODULE_AUX, "lllm"},
        {RDB_OP_EARLY_FUNCTION, "ss(s)s"},
        {RDB_OP_FUNCTION, "s"},
        {RDB_OP_SLOT_INFO, "lll"},
        {RDB_OP_KEY_METADATA, "(4m)", {RDB_REDIS, 13}},
        {RDB_OP_NO_EVICTION, "", {RDB_REDIS, 16}},
        {RDB_OP_SLOT_IMPORT, "s(ll)", {RDB_VALKEY, 80}},
    };
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (kinds[i].opcode == opcode && rdb_version_has(version, kinds[i].origin)) return kinds[i].shape;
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

static const char *end_of_group(const char *shape) {
    for (int depth = 1; depth > 0; shape++) depth += (*shape == '(') - (*shape == ')');
    return shape;
}

void rdb_skip_shape(struct rdb_decoder *decoder, const char *shape) {
    while (*shape && *shape != ')') {
        switch (*shape++) {
        case 's': rdb_skip_string(decoder); break;
        case 'l': rdb_read_length(decoder); break;
        case '4': rdb_skip_bytes(decoder, 4); break;
        case '8': rdb_skip_bytes(decoder, 8); break;
        case 'm': skip_module_fields(decoder); break;
        case 'a': skip_array(decoder); break;
        default:
            for (uint64_t count = rdb_read_length(decoder); count > 0 && !decoder->problem; count--)
                rdb_skip_shape(decoder, shape);
            shape = end_of_group(shape);
        }
    }
}
