#include "server/execute/call.h"

#include <ctype.h>

#include "server/execute/damage.h"
#include "server/execute/internal.h"
#include "server/execute/key_events.h"

#define DIRECT_VALUE_BYTES (16 * KIB) /* from here on, a copy costs more than a system call */

enum { KEYS_PREFETCHED = 32 };

const struct settings *call_settings(const struct call *call) {
    return call->executor->settings;
}

struct persistence *call_persistence(const struct call *call) {
    return call->executor->persistence;
}

struct replication *call_replication(const struct call *call) {
    return call->executor->replication;
}

const struct services *call_services(const struct call *call) {
    return call->executor->services;
}

void call_count_error(struct call *call, struct slice text) {
    stats_count_error(call->executor->stats, text);
}

void call_error(struct call *call, const char *format, ...) {
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    reply_line(call->reply, '-', slice_of(text));
    call_count_error(call, slice_of(text));
    call->failed = true;
}

void call_wrong_arity(struct call *call) {
    call_error(call, WRONG_ARITY, call->command->name);
}

void call_unknown_subcommand(struct call *call) {
    call_error(call, "ERR unknown subcommand or wrong number of arguments for '%.*s'. Try %s HELP.",
               SLICE_ARGS(call->argv[1], 128), upper_case_name(call->argv[0]).text);
}

void call_out_of_memory(struct call *call) {
    call_error(call, "OOM not enough memory to run the command");
}

static void refuse_for_log(struct call *call) {
    struct error refusal;
    commit_word_refusal(call->executor->commit, &refusal);
    call_error(call, "%s", refusal.text);
}

static void refuse_for_damage(struct call *call, const char *file_name) {
    damage_report(call->executor, file_name);
    call_error(call, FILE_IS_DAMAGED, file_name);
}

void call_fail(struct call *call, enum status status, const struct frozen *file) {
    switch (status) {
    case STATUS_NO_ROOM: call->need = NEEDS_ROOM; break;
    case STATUS_COLD: call->need = NEEDS_PAGES; break;
    case STATUS_NO_MEMORY: call_out_of_memory(call); break;
    case STATUS_UNRECORDED: refuse_for_log(call); break;
    case STATUS_WRONG_TYPE: call_error(call, WRONG_TYPE); break;
    default: refuse_for_damage(call, file ? file->name : "the snapshot");
    }
    call->failed = true;
}

bool call_check_from(struct call *call, size_t mark, enum status status) {
    if (status != STATUS_OK && status != STATUS_MISSING) buffer_rewind(&call->reply->bytes, mark);
    return call_check(call, status);
}

bool call_parse_integer(struct call *call, struct slice text, int64_t *value) {
    if (parse_int64(text, value)) return true;
    call_error(call, NOT_AN_INTEGER);
    return false;
}

bool call_parse_at_least(struct call *call, struct slice text, int64_t least, const char *error,
                         int64_t *value) {
    if (parse_int64(text, value) && *value >= least) return true;
    call_error(call, "%s", error);
    return false;
}

bool call_parse_milliseconds(struct call *call, struct slice text, int64_t *timeout_ms) {
    if (!parse_int64(text, timeout_ms))
        call_error(call, "ERR timeout is not an integer or out of range");
    else if (*timeout_ms < 0)
        call_error(call, "ERR timeout is negative");
    return !call->failed;
}

bool call_parse_db(struct call *call, struct slice text, unsigned *db) {
    int64_t number;
    if (!call_parse_integer(call, text, &number)) return false;
    *db = (unsigned)number;
    if (number >= 0 && number < call->keys->database_count) return true;
    if (number == (int32_t)number)
        call_error(call, "ERR DB index is out of range");
    else
        call_error(call, "ERR value is out of range, value must between %d and %d", INT32_MIN, INT32_MAX);
    return false;
}

void call_count_lookup(struct call *call, struct slice key, bool is_hit) {
    if (is_hit) {
        call->executor->stats->hits++;
        call->hits++;
    } else {
        call->executor->stats->misses++;
        call->misses++;
        call_announce(call, EVENTS_MISS, "keymiss", key);
    }
}

/* A nested reply may yet be taken back. And what has not reached the log must not be seen outside. */
static NEVER_INLINE bool send_directly(struct call *call, struct slice value) {
    if (call->is_nested || commit_has_unwritten(call->executor->commit)) return false;
    if (call->reply != call->session->output) return false;
    return connection_send_bulk(call->session->connection, value);
}

void call_reply_value(struct call *call, struct slice value) {
    if (LIKELY(value.length < DIRECT_VALUE_BYTES) || !send_directly(call, value))
        reply_bulk(call->reply, value);
}

void call_prefetch_keys(struct call *call, size_t at) {
    bool has_one_key = call->argc <= 2; /* which the batch has prefetched */
    if (has_one_key || (at - 1) % KEYS_PREFETCHED != 0) return;
    struct key_hint hints[KEYS_PREFETCHED];
    size_t count = 0;
    for (; count < KEYS_PREFETCHED && at < call->argc; at++)
        key_hint_aim(&hints[count++], call->keys, call->db, call->argv[at]);
    keyspace_prefetch(hints, count);
}

/* A word that is no setting's name may be a password out of place, or a mistyped name before one. */
static bool is_secret_of_config_set(const struct call *call, size_t at) {
    bool is_value = at % 2 == 1;
    struct slice name = call->argv[is_value ? at - 1 : at];
    return !setting_find(name) || (is_value && setting_is_secret(name));
}

static bool is_secret(const struct call *call, size_t at) {
    if (!(call->command->spec->flags & COMMAND_HAS_SECRETS) || at == 0) return false;
    struct slice name = slice_of(call->command->name);
    if (slice_is(name, "config|set")) return at > 1 && is_secret_of_config_set(call, at);
    if (call->command->parent && at == 1) return false;
    /* HELLO's and AUTH's other words are all hidden, since a password in the wrong place is still one. */
    bool is_protocol_version = slice_is(name, "hello") && at == 1 && call->argv[1].length == 1;
    return !is_protocol_version;
}

struct slice call_public_argument(const struct call *call, size_t at) {
    return is_secret(call, at) ? SLICE("(redacted)") : call->argv[at];
}

void call_reply_text(struct call *call, struct buffer *text) {
    if (text->failed)
        call_out_of_memory(call);
    else
        reply_verbatim(call->reply, "txt", buffer_slice(text));
    buffer_release(text);
}

struct upper_case_name upper_case_name(struct slice name) {
    struct upper_case_name upper = {""};
    for (size_t i = 0; i < MIN(name.length, sizeof upper.text - 1); i++)
        upper.text[i] = (char)toupper((unsigned char)name.data[i]);
    return upper;
}
