/* Reads an RDB file. No version is refused for its number, since all of them encode strings alike. */
#include "storage/rdb/rdb.h"

#include <inttypes.h>

#include "storage/rdb/shapes.h"
#include "storage/use.h"

struct load {
    struct rdb_decoder decoder;
    struct rdb_version version;
    struct rdb_templates templates;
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

static bool load_key(struct load *load, uint64_t code, struct error *error) {
    struct rdb_decoder *decoder = &load->decoder;
    bool expired = load->has_deadline && load->deadline < MAX(load->now_ms, 1);
    struct entry entry = {.deadline = load->has_deadline ? load->deadline : NO_DEADLINE, .use = load->use};
    load->has_deadline = false;
    load->use = USE_UNKNOWN;
    load->summary->expired += expired;
    if (code != RDB_TYPE_STRING) {
        const struct rdb_other *other = rdb_other_of(load->version, code);
        if (!other || !other->shape) return refuse_unknown(load, code, error);
        rdb_skip_string(decoder);
        rdb_skip_shape(decoder, &load->templates, other->shape);
        if (!expired) load->summary->others[other->type]++;
        return true;
    }
    buffer_rewind(&load->key, 0);
    buffer_append(&load->key, rdb_read_string(decoder, &load->scratch));
    if (load->key.failed) return fail_memory(error);
    entry.key = buffer_slice(&load->key);
    entry.value = rdb_read_string(decoder, &load->scratch);
    if (load->db >= MAX_DATABASES) rdb_reject(decoder, "a database's number is above 4095");
    return decoder->problem || expired ||
           load->sink.add(load->sink.context, (unsigned)load->db, &entry, error);
}

/* False if the code is not that of metadata. */
static bool skip_metadata(struct load *load, uint64_t code) {
    const char *shape = rdb_shape_of_metadata(load->version, code);
    if (!shape) return false;
    rdb_skip_shape(&load->decoder, &load->templates, shape);
    load->summary->others[RDB_FUNCTION] += code == RDB_OP_FUNCTION || code == RDB_OP_EARLY_FUNCTION;
    load->summary->was_importing_slots |= code == RDB_OP_SLOT_IMPORT && load->version.is_valkey;
    return true;
}

static void read_aux_field(struct load *load) {
    if (!slice_is(rdb_read_string(&load->decoder, &load->scratch), "aof-base"))
        rdb_skip_string(&load->decoder);
    else if (slice_is(rdb_read_string(&load->decoder, &load->scratch), "1"))
        load->summary->commands = RDB_COMMANDS_ELSEWHERE;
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
    default: return skip_metadata(load, code) || load_key(load, code, error);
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
    bool loaded = load_body(&load, error);
    buffer_release(&load.templates.list);
    buffer_release(&load.key);
    buffer_release(&load.scratch);
    return loaded;
}

bool rdb_read(struct input *input, int64_t now_ms, struct entry_sink sink, struct rdb_summary *summary,
              struct error *error) {
    return rdb_read_without_commands(input, now_ms, sink, summary, error) &&
           rdb_refuse_commands(summary->commands, error);
}

bool rdb_describe_others(const struct rdb_summary *summary, struct error *description) {
    static const char *const names[RDB_OTHER_TYPES] = {
        "list", "set", "zset", "hash", "stream", "array", "path hash", "module", "function library"};
    description->text[0] = '\0';
    for (size_t type = 0; type < RDB_OTHER_TYPES; type++)
        if (summary->others[type])
            error_set(description, 0, "%s%s%" PRIu64 " %s", description->text,
                      description->text[0] ? ", " : "", summary->others[type], names[type]);
    return description->text[0] != '\0';
}
