/* Collections are written in the plain encodings, which need no look ahead, and which Redis packs as it
 * loads. */
#include "storage/rdb/rdb.h"

#include "common/number.h"
#include "storage/rdb/format.h"

/* Files are written as version 9, which Redis 5 and later load. Payloads say 10, as Redis 7.0's do. */
#define FILE_SIGNATURE RDB_MAGIC "0009"
enum { DUMP_VERSION = 10 };

static void put_le(struct buffer *out, uint64_t value, size_t width) {
    char bytes[8];
    store_le(bytes, value, width);
    buffer_append(out, (struct slice){bytes, width});
}

static void put_length(struct buffer *out, uint64_t length) {
    if (length < RDB_LENGTH_14) {
        put_le(out, length, 1);
    } else if (length < 1 << 14) {
        put_le(out, __builtin_bswap16((uint16_t)(RDB_LENGTH_14 << 8 | length)), 2);
    } else if (length <= UINT32_MAX) {
        put_le(out, RDB_LENGTH_32, 1);
        put_le(out, __builtin_bswap32((uint32_t)length), 4);
    } else {
        put_le(out, RDB_LENGTH_64, 1);
        put_le(out, __builtin_bswap64(length), 8);
    }
}

static void put_string(struct buffer *out, struct slice string) {
    int64_t number;
    if (parse_int64(string, &number) && number == (int32_t)number) {
        unsigned size_class = number == (int8_t)number ? 0 : number == (int16_t)number ? 1 : 2;
        put_le(out, RDB_STRING_INT8 + size_class, 1);
        put_le(out, (uint64_t)number, (size_t)1 << size_class);
    } else {
        put_length(out, string.length);
        buffer_append(out, string);
    }
}

static void put_type(struct buffer *out, enum value_type type) {
    static const uint8_t codes[VALUE_TYPES] = {[TYPE_STRING] = RDB_TYPE_STRING,
                                               [TYPE_HASH] = RDB_TYPE_HASH,
                                               [TYPE_SET] = RDB_TYPE_SET,
                                               [TYPE_ZSET] = RDB_TYPE_ZSET,
                                               [TYPE_LIST] = RDB_TYPE_LIST};
    put_le(out, codes[type], 1);
}

static void put_element(struct buffer *out, enum value_type type, const struct element *element) {
    put_string(out, element->member);
    if (type == TYPE_HASH) put_string(out, element->value);
    if (type == TYPE_ZSET) put_le(out, (union rdb_score){.value = element->score}.bits, 8);
}

static uint64_t crc_since(uint64_t crc, const struct buffer *out, size_t start) {
    return rdb_crc(crc, slice_after(buffer_slice(out), start));
}

struct rdb_writer rdb_write_start(struct buffer *out) {
    buffer_append(out, SLICE(FILE_SIGNATURE));
    return (struct rdb_writer){out, rdb_crc(0, SLICE(FILE_SIGNATURE)), -1};
}

static void put_key(struct rdb_writer *writer, unsigned db, const struct entry *entry) {
    struct buffer *out = writer->out;
    if (writer->db != db) {
        put_le(out, RDB_OP_SELECT_DB, 1);
        put_length(out, db);
        writer->db = db;
    }
    if (entry->deadline != NO_DEADLINE) {
        put_le(out, RDB_OP_DEADLINE_MS, 1);
        put_le(out, (uint64_t)entry->deadline, 8);
    }
    put_type(out, entry->type);
    put_string(out, entry->key);
}

void rdb_write_piece(struct rdb_writer *writer, const struct piece *piece) {
    const struct entry *entry = piece->entry;
    struct buffer *out = writer->out;
    size_t start = out->length;
    if (piece_is_first(piece)) put_key(writer, piece->db, entry);
    if (entry->type == TYPE_STRING) {
        put_string(out, entry->value);
    } else {
        if (piece_is_first(piece)) put_length(out, piece->count);
        put_element(out, entry->type, &piece->element);
    }
    writer->crc = crc_since(writer->crc, out, start);
}

void rdb_write_end(struct rdb_writer *writer) {
    size_t start = writer->out->length;
    put_le(writer->out, RDB_OP_END, 1);
    put_le(writer->out, crc_since(writer->crc, writer->out, start), 8);
}

static void put_footer(struct buffer *out, size_t start) {
    put_le(out, DUMP_VERSION, 2);
    put_le(out, crc_since(0, out, start), 8);
}

void rdb_dump_string(struct buffer *out, struct slice value) {
    size_t start = out->length;
    put_type(out, TYPE_STRING);
    put_string(out, value);
    put_footer(out, start);
}

void rdb_dump_collection(struct buffer *out, const struct collection *collection) {
    size_t start = out->length;
    put_type(out, collection->type);
    put_length(out, collection->count);
    struct collection_walk walk;
    collection_walk_start(&walk, collection, 0, collection->count, FORWARD);
    for (struct element element; !out->failed && collection_walk_next(&walk, &element);)
        put_element(out, collection->type, &element);
    put_footer(out, start);
}
