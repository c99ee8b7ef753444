/* Reads an RDB file. No version is refused for its number, since a new encoding gets a new code. */
#include "storage/rdb/rdb.h"

#include <inttypes.h>

#include "common/number.h"
#include "storage/rdb/collections.h"
#include "storage/rdb/shapes.h"
#include "storage/use.h"

struct load {
    struct rdb_decoder decoder;
    struct rdb_version version;
    struct rdb_templates templates;
    struct assembler assembler;
    int64_t now_ms;
    struct entry_sink sink;
    struct rdb_summary *summary;
    uint64_t db;
    bool has_deadline;
    int64_t deadline;
    uint16_t use;
    struct buffer key, scratch;
};

/* A signature is a fork's name, filled up with the version's digits. False if `bytes` starts with none. */
static bool parse_signature(struct slice bytes, struct rdb_version *version) {
    *version = (struct rdb_version){.is_valkey = slice_starts_with(bytes, SLICE(RDB_VALKEY_MAGIC))};
    struct slice name = version->is_valkey ? SLICE(RDB_VALKEY_MAGIC) : SLICE(RDB_MAGIC);
    if (bytes.length < RDB_SIGNATURE_BYTES || !slice_starts_with(bytes, name)) return false;
    for (size_t i = name.length; i < RDB_SIGNATURE_BYTES; i++) {
        if (bytes.data[i] < '0' || bytes.data[i] > '9') return false;
        version->number = version->number * 10 + (unsigned)(bytes.data[i] - '0');
    }
    return version->number > 0;
}

/* Nothing says how long an unknown thing is, so there is no reading past it. */
static bool refuse_unknown(const struct load *load, uint64_t code, struct error *error) {
    return fail(error,
                "cannot read the RDB file at byte %" PRIu64 ": type or opcode %" PRIu64
                " is unknown in %s's RDB version %u. Unless the file is damaged, a newer Firn may know it",
                load->decoder.input->taken - 1, code, load->version.is_valkey ? "Valkey" : "Redis",
                load->version.number);
}

static bool has_expired(const struct load *load) {
    return load->has_deadline && load->deadline < MAX(load->now_ms, 1);
}

/* It is copied, to outlast the reading of its value. */
static struct slice read_key(struct load *load) {
    struct slice key = rdb_read_string(&load->decoder, &load->scratch);
    buffer_rewind(&load->key, 0);
    if (rdb_reserve(&load->decoder, &load->key, key.length)) buffer_append(&load->key, key);
    return buffer_slice(&load->key);
}

/* These two return whether the entry is one to keep. */

static bool read_string_entry(struct load *load, struct entry *entry) {
    entry->key = read_key(load);
    entry->value = rdb_read_string(&load->decoder, &load->scratch);
    return !has_expired(load);
}

static bool read_collection_entry(struct load *load, const struct rdb_encoding *encoding,
                                  struct entry *entry) {
    entry->key = read_key(load);
    enum value_type type = rdb_type_of(encoding);
    struct rdb_destination to = {assembler_start(&load->assembler, type), &load->templates, &load->scratch};
    bool has_deadlines = rdb_read_collection(&load->decoder, encoding, to);
    if (load->decoder.problem || has_expired(load)) return false;
    if (has_deadlines) {
        enum rdb_other_type other = type == TYPE_HASH ? RDB_HASH_WITH_DEADLINES : RDB_SET_WITH_DEADLINES;
        if (load->summary->others[other].count++ == 0)
            load->summary->others[other].first_key = word_excerpt(entry->key);
        return false;
    }
    if (to.editor->collection.count == 0) {
        load->summary->empty++;
        return false;
    }
    if (!assembler_finish(&load->assembler, entry)) rdb_run_out_of_memory(&load->decoder);
    return true;
}

static void skip_other_entry(struct load *load, const struct rdb_other *other) {
    rdb_skip_string(&load->decoder);
    rdb_skip_shape(&load->decoder, other->shape);
    if (!has_expired(load)) load->summary->others[other->type].count++;
}

static bool load_key(struct load *load, uint64_t code, struct error *error) {
    struct entry entry = {.deadline = load->has_deadline ? load->deadline : NO_DEADLINE, .use = load->use};
    const struct rdb_encoding *encoding;
    const struct rdb_other *other;
    bool is_kept = false;
    if (code == RDB_TYPE_STRING)
        is_kept = read_string_entry(load, &entry);
    else if ((encoding = rdb_encoding_of(load->version, code)) != NULL)
        is_kept = read_collection_entry(load, encoding, &entry);
    else if ((other = rdb_other_of(load->version, code)) != NULL)
        skip_other_entry(load, other);
    else
        return refuse_unknown(load, code, error);

    load->summary->expired += has_expired(load);
    load->has_deadline = false;
    load->use = USE_UNKNOWN;
    if (!is_kept) return true;
    if (load->db >= MAX_DATABASES) rdb_reject(&load->decoder, "a database's number is above 4095");
    return load->decoder.problem || load->sink.add(load->sink.context, (unsigned)load->db, &entry, error);
}

/* False if the code is not that of metadata. */
static bool load_metadata(struct load *load, uint64_t code) {
    if (code == RDB_OP_HASH_TEMPLATE && rdb_version_has(load->version, (struct rdb_origin){RDB_REDIS, 15})) {
        rdb_read_template(&load->decoder, &load->templates, &load->scratch);
        return true;
    }
    const char *shape = rdb_shape_of_metadata(load->version, code);
    if (!shape) return false;
    rdb_skip_shape(&load->decoder, shape);
    load->summary->others[RDB_FUNCTION].count += code == RDB_OP_FUNCTION || code == RDB_OP_EARLY_FUNCTION;
    load->summary->was_importing_slots |= code == RDB_OP_SLOT_IMPORT && load->version.is_valkey;
    return true;
}

static void read_aux_field(struct load *load) {
    struct slice name = rdb_read_string(&load->decoder, &load->scratch);
    if (slice_is(name, "aof-base")) {
        if (slice_is(rdb_read_string(&load->decoder, &load->scratch), "1"))
            load->summary->commands = RDB_COMMANDS_ELSEWHERE;
    } else if (slice_is(name, "repl-stream-db")) {
        parse_int64(rdb_read_string(&load->decoder, &load->scratch), &load->summary->stream_db);
    } else {
        rdb_skip_string(&load->decoder);
    }
}

static bool load_item(struct load *load, uint64_t code, struct error *error) {
    struct rdb_decoder *decoder = &load->decoder;
    switch (code) {
    case RDB_TYPE_STRING: return load_key(load, code, error);
    case RDB_OP_AUX: read_aux_field(load); return true;
    case RDB_OP_SELECT_DB: load->db = rdb_read_length(decoder); return true;
    case RDB_OP_FREQUENCY: load->use = use_for_frequency((uint8_t)rdb_read_le(decoder, 1)); return true;
    case RDB_OP_IDLE: {
        uint64_t seconds = rdb_read_length(decoder);
        load->use = use_for_idle_time((int64_t)MIN(seconds, INT32_MAX) * 1000);
        return true;
    }
    case RDB_OP_DEADLINE_MS:
        load->deadline = (int64_t)rdb_read_le(decoder, 8);
        load->has_deadline = true;
        return true;
    case RDB_OP_DEADLINE_SECONDS:
        load->deadline = (int64_t)rdb_read_le(decoder, 4) * 1000;
        load->has_deadline = true;
        return true;
    default: return load_metadata(load, code) || load_key(load, code, error);
    }
}

static void check_checksum(struct rdb_decoder *decoder) {
    uint64_t computed = decoder->crc, stored = rdb_read_le(decoder, 8);
    if (stored != 0 && stored != computed) /* zero: rdbchecksum no */
        rdb_reject(decoder, "its checksum is wrong");
}

/* Bytes that are neither commands nor more keys are ignored, as Redis ignores them: redis-cli --rdb leaves
 * its end mark on standard output, and the tail of a longer file that it writes over. */
static void check_what_follows(struct load *load) {
    struct input *input = load->decoder.input;
    struct rdb_version next;
    if (rdb_commands_are_next(input)) load->summary->commands = RDB_COMMANDS_FOLLOW;
    input_need(input, RDB_SIGNATURE_BYTES);
    if (parse_signature(input->rest, &next))
        rdb_reject(&load->decoder, "a second RDB file starts there; build each one by itself");
}

static bool load_body(struct load *load, struct error *error) {
    struct rdb_decoder *decoder = &load->decoder;
    for (uint64_t code; (code = rdb_read_le(decoder, 1)) != RDB_OP_END && !decoder->problem;)
        if (!load_item(load, code, error)) return false;
    if (load->version.number >= RDB_FIRST_VERSION_WITH_CHECKSUM) check_checksum(decoder);
    if (!decoder->problem) check_what_follows(load);
    if (decoder->input->failure) {
        error_set(error, decoder->input->failure, "cannot read the RDB file");
        return false;
    }
    return !decoder->problem || fail(error, "cannot read the RDB file at byte %" PRIu64 ": %s",
                                     decoder->input->taken, decoder->problem);
}

bool rdb_read_without_commands(struct input *input, int64_t now_ms, struct entry_sink sink,
                               struct rdb_summary *summary, struct error *error) {
    *summary = (struct rdb_summary){0};
    struct load load = {.decoder.input = input, .now_ms = now_ms, .sink = sink, .summary = summary};
    if (!parse_signature(rdb_read_bytes(&load.decoder, RDB_SIGNATURE_BYTES), &load.version))
        return fail(error, "not an RDB file");
    assembler_init(&load.assembler);
    bool loaded = load_body(&load, error);
    assembler_deinit(&load.assembler);
    rdb_templates_release(&load.templates);
    buffer_release(&load.key);
    buffer_release(&load.scratch);
    return loaded;
}

bool rdb_read(struct input *input, int64_t now_ms, struct entry_sink sink, struct rdb_summary *summary,
              struct error *error) {
    return rdb_read_without_commands(input, now_ms, sink, summary, error) &&
           rdb_refuse_commands(summary->commands, error);
}

bool rdb_describe_others(const struct rdb_summary *summary, bool hides_keys, struct error *description) {
    description->text[0] = '\0';
    for (enum rdb_other_type type = 0; type < RDB_OTHER_TYPES; type++) {
        uint64_t count = summary->others[type].count;
        const char *key = summary->others[type].first_key.text;
        if (count == 0) continue;
        error_set(description, 0, "%s%s%" PRIu64 " %s", description->text, description->text[0] ? ", " : "",
                  count, rdb_name_of_other(type));
        if (key[0] && !hides_keys)
            error_set(description, 0, "%s, %s %s", description->text, count > 1 ? "such as" : "named", key);
    }
    return description->text[0] != '\0';
}
