/* The first failure sticks, and every read after it gives zero or nothing. So the grammar below reads
 * straight through, and only loops need to ask whether all is still well. */
#include "storage/rdb/rdb.h"

#include <inttypes.h>
#include <lzf.h>
#include <stdio.h>

#include "base/number.h"
#include "storage/rdb/format.h"
#include "storage/use.h"

enum { LZF_BEST_RATIO = 88, SKIPPED_AT_ONCE = 64 * KIB }; /* three bytes can stand for 264 */

struct reader {
    struct input *input;
    uint64_t crc;
    const char *problem; /* NULL while all is well */
    bool out_of_memory;
};

static void reject(struct reader *reader, const char *problem) {
    if (!reader->problem) reader->problem = problem;
}

static struct slice read_bytes(struct reader *reader, size_t count) {
    if (!reader->problem && !input_need(reader->input, count)) reject(reader, "it ends too soon");
    if (reader->problem) return SLICE("");
    struct slice bytes = input_take(reader->input, count);
    reader->crc = rdb_crc(reader->crc, bytes);
    return bytes;
}

static uint64_t read_le(struct reader *reader, size_t width) {
    struct slice bytes = read_bytes(reader, width);
    return load_le(bytes.data, bytes.length);
}

static void skip_bytes(struct reader *reader, uint64_t count) {
    while (count > 0 && !reader->problem) count -= read_bytes(reader, MIN(count, SKIPPED_AT_ONCE)).length;
}

static uint64_t finish_length(struct reader *reader, uint64_t first) {
    if (first < RDB_LENGTH_14) return first;
    if (first < RDB_LENGTH_32) return (first - RDB_LENGTH_14) << 8 | read_le(reader, 1);
    if (first == RDB_LENGTH_32) return __builtin_bswap32((uint32_t)read_le(reader, 4));
    if (first == RDB_LENGTH_64) return __builtin_bswap64(read_le(reader, 8));
    reject(reader, "a length is malformed");
    return 0;
}

static uint64_t read_length(struct reader *reader) {
    return finish_length(reader, read_le(reader, 1));
}

static size_t within_limit(struct reader *reader, uint64_t length) {
    if (length > MAX_STRING_BYTES) reject(reader, "a string is longer than 512 MB");
    return reader->problem ? 0 : length;
}

static bool reserve(struct reader *reader, struct buffer *scratch, size_t size) {
    if (!reader->problem && !buffer_reserve(scratch, size)) {
        reader->out_of_memory = true;
        reject(reader, "out of memory");
    }
    return !reader->problem;
}

static bool is_integer_form(uint64_t first) {
    return first >= RDB_STRING_INT8 && first < RDB_STRING_LZF;
}

/* The string borrows from the input until the next read, or from `scratch`. */
static struct slice read_string(struct reader *reader, struct buffer *scratch) {
    uint64_t first = read_le(reader, 1);
    buffer_rewind(scratch, 0);
    if (is_integer_form(first)) {
        size_t width = (size_t)1 << (first - RDB_STRING_INT8);
        int64_t sign = (int64_t)1 << (8 * width - 1),
                number = ((int64_t)read_le(reader, width) ^ sign) - sign;
        if (reserve(reader, scratch, INT64_TEXT_MAX))
            buffer_extend_to(scratch, format_int64(scratch->data, number));
    } else if (first == RDB_STRING_LZF) {
        size_t packed_length = within_limit(reader, read_length(reader)),
               length = within_limit(reader, read_length(reader));
        struct slice packed = read_bytes(reader, packed_length);
        bool plausible = length > 0 && length <= packed.length * LZF_BEST_RATIO;
        if (plausible && reserve(reader, scratch, length))
            scratch->length =
                lzf_decompress(packed.data, (unsigned)packed.length, scratch->data, (unsigned)length);
        if (!plausible || scratch->length != length) reject(reader, "a compressed string is malformed");
    } else {
        return read_bytes(reader, within_limit(reader, finish_length(reader, first)));
    }
    return buffer_slice(scratch);
}

static void skip_string(struct reader *reader) {
    uint64_t first = read_le(reader, 1);
    if (is_integer_form(first)) {
        skip_bytes(reader, (size_t)1 << (first - RDB_STRING_INT8));
    } else if (first == RDB_STRING_LZF) {
        uint64_t packed_length = read_length(reader);
        read_length(reader);
        skip_bytes(reader, packed_length);
    } else {
        skip_bytes(reader, finish_length(reader, first));
    }
}

static void skip_module_fields(struct reader *reader) {
    enum { END, SIGNED, UNSIGNED, FLOAT, DOUBLE, STRING };
    for (uint64_t kind; (kind = read_length(reader)) != END;) {
        if (kind == SIGNED || kind == UNSIGNED)
            read_length(reader);
        else if (kind == FLOAT || kind == DOUBLE)
            skip_bytes(reader, kind == FLOAT ? 4 : 8);
        else if (kind == STRING)
            skip_string(reader);
        else
            reject(reader, "a module's value is malformed");
    }
}

/* Values that are only skipped are described by a shape, a letter for each field:
 *     s string   l length   8 eight bytes   f a float as text   m a module's fields
 *     (...) a count, then that many of what is inside */
static const char *end_of_group(const char *shape) {
    for (int depth = 1; depth > 0; shape++) depth += (*shape == '(') - (*shape == ')');
    return shape;
}

static void skip_shape(struct reader *reader, const char *shape) {
    enum { FLOAT_WITHOUT_TEXT = 253 }; /* and above: NaN and the infinities */
    while (*shape && *shape != ')') {
        char field = *shape++;
        if (field == 's') skip_string(reader);
        if (field == 'l') read_length(reader);
        if (field == '8') skip_bytes(reader, 8);
        if (field == 'm') skip_module_fields(reader);
        if (field == 'f') {
            uint64_t length = read_le(reader, 1);
            if (length < FLOAT_WITHOUT_TEXT) skip_bytes(reader, length);
        }
        if (field == '(') {
            for (uint64_t count = read_length(reader); count > 0 && !reader->problem; count--)
                skip_shape(reader, shape);
            shape = end_of_group(shape);
        }
    }
}

static const struct other_type {
    enum rdb_other_type type;
    const char *shape;
} other_types[] = {
    [1] = {RDB_LIST, "(s)"},
    [2] = {RDB_SET, "(s)"},
    [3] = {RDB_ZSET, "(sf)"},
    [4] = {RDB_HASH, "(ss)"},
    [5] = {RDB_ZSET, "(s8)"},
    [7] = {RDB_MODULE, "lm"},
    [9] = {RDB_HASH, "s"},
    [10] = {RDB_LIST, "s"},
    [11] = {RDB_SET, "s"},
    [12] = {RDB_ZSET, "s"},
    [13] = {RDB_HASH, "s"},
    [14] = {RDB_LIST, "(s)"},
    [15] = {RDB_STREAM, "(ss)lll(sll(888l)(s8(88)))"},
    [16] = {RDB_HASH, "s"},
    [17] = {RDB_ZSET, "s"},
    [18] = {RDB_LIST, "(ls)"},
    [19] = {RDB_STREAM, "(ss)llllllll(slll(888l)(s8(88)))"},
    [20] = {RDB_SET, "s"},
    [21] = {RDB_STREAM, "(ss)llllllll(slll(888l)(s88(88)))"},
    [22] = {RDB_HASH, "(lss)"},
    [23] = {RDB_HASH, "s"},
    [24] = {RDB_HASH, "8(lss)"},
    [25] = {RDB_HASH, "8s"},
};

static const struct other_type *other_type_of(uint64_t code) {
    return code < COUNT_OF(other_types) && other_types[code].shape ? &other_types[code] : NULL;
}

static const char *shape_of_metadata(uint64_t opcode) {
    switch (opcode) {
    case RDB_OP_SLOT_INFO: return "lll";
    case RDB_OP_FUNCTION: return "s";
    case RDB_OP_MODULE_AUX: return "lllm";
    case RDB_OP_AUX: return "ss";
    case RDB_OP_RESIZE_DB: return "ll";
    default: return NULL;
    }
}

struct load {
    struct reader reader;
    int64_t now_ms;
    struct entry_sink sink;
    struct rdb_summary *summary;
    uint64_t db;
    bool has_deadline;
    int64_t deadline;
    uint16_t use;
    struct buffer key, scratch;
};

static bool load_key(struct load *load, uint64_t code, struct error *error) {
    struct reader *reader = &load->reader;
    bool expired = load->has_deadline && load->deadline < MAX(load->now_ms, 1);
    struct entry entry = {.deadline = load->has_deadline ? load->deadline : NO_DEADLINE, .use = load->use};
    load->has_deadline = false;
    load->use = USE_UNKNOWN;
    load->summary->expired += expired;
    if (code != RDB_TYPE_STRING) {
        const struct other_type *other = other_type_of(code);
        if (!other) reject(reader, "a value has an unknown type");
        skip_string(reader);
        if (other) skip_shape(reader, other->shape);
        if (other && !expired) load->summary->others[other->type]++;
        return true;
    }
    buffer_rewind(&load->key, 0);
    buffer_append(&load->key, read_string(reader, &load->scratch));
    if (load->key.failed) return fail_memory(error);
    entry.key = buffer_slice(&load->key);
    entry.value = read_string(reader, &load->scratch);
    if (load->db >= MAX_DATABASES) reject(reader, "a database's number is above 4095");
    return reader->problem || expired ||
           load->sink.add(load->sink.context, (unsigned)load->db, &entry, error);
}

static bool load_body(struct load *load, struct error *error) {
    struct reader *reader = &load->reader;
    for (uint64_t code; (code = read_le(reader, 1)) != RDB_OP_END && !reader->problem;) {
        if (shape_of_metadata(code)) {
            skip_shape(reader, shape_of_metadata(code));
            load->summary->others[RDB_FUNCTION] += code == RDB_OP_FUNCTION;
        } else if (code == RDB_OP_FREQUENCY) {
            load->use = use_for_frequency((uint8_t)read_le(reader, 1));
        } else if (code == RDB_OP_IDLE) {
            uint64_t seconds = read_length(reader);
            load->use = use_for_idle_time((int64_t)MIN(seconds, INT32_MAX) * 1000);
        } else if (code == RDB_OP_SELECT_DB) {
            load->db = read_length(reader);
        } else if (code == RDB_OP_DEADLINE_MS || code == RDB_OP_DEADLINE_SECONDS) {
            load->deadline =
                code == RDB_OP_DEADLINE_MS ? (int64_t)read_le(reader, 8) : (int64_t)read_le(reader, 4) * 1000;
            load->has_deadline = true;
        } else if (!load_key(load, code, error)) {
            return false;
        }
    }
    uint64_t computed = reader->crc, stored = read_le(reader, 8);
    if (stored != 0 && stored != computed) reject(reader, "its checksum is wrong"); /* zero: rdbchecksum no */
    if (reader->input->failure) {
        error_set(error, reader->input->failure, "cannot read the RDB file");
        return false;
    }
    return !reader->problem || fail(error, "cannot read the RDB file at byte %" PRIu64 ": %s",
                                    reader->input->taken, reader->problem);
}

static bool check_signature(struct reader *reader, struct error *error) {
    struct slice signature = read_bytes(reader, strlen(RDB_MAGIC) + 4);
    if (slice_starts_with(signature, SLICE("VALKEY")))
        return fail(error, "this RDB file is in Valkey 9's format, which is not supported");
    if (!slice_starts_with(signature, SLICE(RDB_MAGIC "00"))) return fail(error, "not an RDB file");
    int version = (signature.data[7] - '0') * 10 + signature.data[8] - '0';
    return (version >= RDB_OLDEST_VERSION && version <= RDB_NEWEST_VERSION) ||
           fail(error, "RDB version %d is not supported, only %d to %d", version, RDB_OLDEST_VERSION,
                RDB_NEWEST_VERSION);
}

bool rdb_read(struct input *input, int64_t now_ms, struct entry_sink sink, struct rdb_summary *summary,
              struct error *error) {
    *summary = (struct rdb_summary){0};
    struct load load = {.reader.input = input, .now_ms = now_ms, .sink = sink, .summary = summary};
    bool loaded = check_signature(&load.reader, error) && load_body(&load, error);
    buffer_release(&load.key);
    buffer_release(&load.scratch);
    return loaded;
}

bool rdb_describe_others(const struct rdb_summary *summary, struct error *description) {
    static const char *const names[RDB_OTHER_TYPES] = {
        "list", "set", "zset", "hash", "stream", "module", "function library"};
    description->text[0] = '\0';
    for (size_t type = 0; type < RDB_OTHER_TYPES; type++)
        if (summary->others[type])
            error_set(description, 0, "%s%s%" PRIu64 " %s", description->text,
                      description->text[0] ? ", " : "", summary->others[type], names[type]);
    return description->text[0] != '\0';
}

enum rdb_restore rdb_restore(struct slice payload, struct buffer *scratch, struct slice *value) {
    if (payload.length < RDB_DUMP_FOOTER_BYTES) return RDB_BAD_FOOTER;
    struct slice body = {payload.data, payload.length - RDB_DUMP_FOOTER_BYTES};
    const char *footer = body.data + body.length;
    if (load_le(footer, 2) > RDB_NEWEST_VERSION ||
        load_le(footer + 2, 8) != rdb_crc(0, (struct slice){body.data, body.length + 2}))
        return RDB_BAD_FOOTER;

    struct input input = input_from_memory(body);
    struct reader reader = {.input = &input};
    uint64_t code = read_le(&reader, 1);
    if (code != RDB_TYPE_STRING) return other_type_of(code) ? RDB_NOT_A_STRING : RDB_BAD_DATA;
    *value = read_string(&reader, scratch);
    return reader.out_of_memory ? RDB_NO_MEMORY : reader.problem ? RDB_BAD_DATA : RDB_RESTORED;
}
