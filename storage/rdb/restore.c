/* Reads a DUMP payload: a type and a value, then the version and a checksum. */
#include "storage/rdb/rdb.h"

#include "storage/rdb/shapes.h"

/* Redis may put a key's metadata before its type, as it does in a file. */
static uint64_t read_type(struct rdb_decoder *decoder, struct rdb_version version) {
    for (;;) {
        uint64_t code = rdb_read_le(decoder, 1);
        bool is_about_key = !version.is_valkey && (code == RDB_OP_KEY_METADATA || code == RDB_OP_NO_EVICTION);
        const char *shape = is_about_key ? rdb_shape_of_metadata(version, code) : NULL;
        if (!shape) return code;
        rdb_skip_shape(decoder, NULL, shape);
    }
}

enum rdb_restore rdb_restore(struct slice payload, struct buffer *scratch, struct slice *value) {
    if (payload.length < RDB_DUMP_FOOTER_BYTES) return RDB_BAD_FOOTER;
    struct slice body = {payload.data, payload.length - RDB_DUMP_FOOTER_BYTES};
    const char *footer = body.data + body.length;
    if (load_le(footer + 2, 8) != rdb_crc(0, (struct slice){body.data, body.length + 2}))
        return RDB_BAD_FOOTER;
    unsigned number = (unsigned)load_le(footer, 2);
    struct rdb_version version = {.number = number, .is_valkey = number >= RDB_FIRST_VALKEY_VERSION};

    struct input input = input_from_memory(body);
    struct rdb_decoder decoder = {.input = &input};
    uint64_t code = read_type(&decoder, version);
    if (code != RDB_TYPE_STRING) {
        *value = (struct slice){body.data + input.taken - 1, 1};
        return rdb_other_of(version, code) ? RDB_NOT_A_STRING : RDB_UNKNOWN_CODE;
    }
    *value = rdb_read_string(&decoder, scratch);
    return decoder.out_of_memory ? RDB_NO_MEMORY : decoder.problem ? RDB_BAD_DATA : RDB_RESTORED;
}
