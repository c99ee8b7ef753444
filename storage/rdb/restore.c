#include "storage/rdb/restore.h"

#include <inttypes.h>

#include "storage/rdb/shapes.h"

/* Redis may put a key's metadata before its type, as it does in a file. */
static uint64_t read_type(struct rdb_decoder *decoder, struct rdb_version version) {
    for (;;) {
        uint64_t code = rdb_read_le(decoder, 1);
        bool is_about_key = !version.is_valkey && (code == RDB_OP_KEY_METADATA || code == RDB_OP_NO_EVICTION);
        const char *shape = is_about_key ? rdb_shape_of_metadata(version, code) : NULL;
        if (!shape) return code;
        rdb_skip_shape(decoder, shape);
    }
}

enum rdb_restore rdb_payload_open(struct rdb_payload *payload, struct slice bytes, struct rdb_terms terms) {
    *payload = (struct rdb_payload){.decoder.input = &payload->input, .scratch.limit = terms.most_bytes};
    if (bytes.length < RDB_DUMP_FOOTER_BYTES) return RDB_BAD_FOOTER;
    struct slice body = {bytes.data, bytes.length - RDB_DUMP_FOOTER_BYTES};
    const char *footer = body.data + body.length;
    uint64_t stored = load_le(footer + 2, 8);
    if ((stored != 0 || !terms.may_lack_checksum) &&
        stored != rdb_crc(0, (struct slice){body.data, body.length + 2}))
        return RDB_BAD_FOOTER;
    unsigned number = (unsigned)load_le(footer, 2);
    struct rdb_version version = {.number = number, .is_valkey = number >= RDB_FIRST_VALKEY_VERSION};

    payload->input = input_from_memory(body);
    uint64_t code = read_type(&payload->decoder, version);
    payload->encoding = rdb_encoding_of(version, code);
    payload->type = payload->encoding ? rdb_type_of(payload->encoding) : TYPE_STRING;
    if (payload->encoding || code == RDB_TYPE_STRING) return RDB_RESTORED;

    const struct rdb_other *other = rdb_other_of(version, code);
    if (other)
        error_set(&payload->cause, 0, "Firn has no %s type", rdb_name_of_other(other->type));
    else
        error_set(&payload->cause, 0, "unknown RDB type or opcode %" PRIu64, code);
    return RDB_BAD_DATA;
}

void rdb_payload_close(struct rdb_payload *payload) {
    buffer_release(&payload->scratch);
}

enum rdb_restore rdb_restore_string(struct rdb_payload *payload, struct slice *value) {
    struct rdb_decoder *decoder = &payload->decoder;
    *value = rdb_read_string(decoder, &payload->scratch);
    return decoder->out_of_memory ? RDB_NO_MEMORY : decoder->problem ? RDB_BAD_DATA : RDB_RESTORED;
}

enum rdb_restore rdb_restore_collection(struct rdb_payload *payload, struct editor *editor) {
    struct rdb_decoder *decoder = &payload->decoder;
    struct rdb_destination to = {editor, .scratch = &payload->scratch, .most_bytes = payload->scratch.limit};
    if (rdb_read_collection(decoder, payload->encoding, to))
        rdb_reject(decoder, payload->type == TYPE_HASH ? "Firn has no deadlines on a hash's fields"
                                                       : "Firn has no deadlines on a set's members");
    if (editor->collection.count == 0) rdb_reject(decoder, "the collection is empty");
    if (decoder->out_of_memory) return RDB_NO_MEMORY;
    if (!decoder->problem) return RDB_RESTORED;
    error_set(&payload->cause, 0, "%s", decoder->problem);
    return RDB_BAD_DATA;
}
