/* Exchanging data with Redis in its own formats. */
#include "server/commands/collections.h"
#include "server/commands/expiry.h"
#include "server/commands/families.h"
#include "server/execute/session.h"
#include "storage/rdb/rdb.h"
#include "storage/rdb/restore.h"

static bool append_payload(struct call *call, struct slice key, enum value_type type) {
    if (type == TYPE_STRING) {
        struct entry entry;
        if (!call_get(call, key, &entry)) return false;
        rdb_dump_string(&call->reply->bytes, entry.value);
    } else {
        struct collection collection;
        if (!call_view(call, key, TYPE_BIT(type), &collection)) return false;
        rdb_dump_collection(&call->reply->bytes, &collection);
    }
    return true;
}

static void run_dump(struct call *call) {
    struct entry entry;
    if (!call_read_peek(call, call->argv[1], &entry)) return;
    if (!entry_exists(&entry)) {
        reply_null(call->reply);
        return;
    }
    size_t mark = call_mark(call);
    if (!append_payload(call, call->argv[1], entry.type)) return;
    size_t header = call_mark(call);
    reply_header(call->reply, '$', (int64_t)(header - mark));
    reply_move_header(call->reply, mark, header);
    buffer_append(&call->reply->bytes, SLICE("\r\n"));
}

struct restore_options {
    bool replace, absolute, has_ttl, has_old_key;
    int64_t idle_seconds, frequency; /* -1 when not given */
};

static bool parse_restore_options(struct call *call, struct restore_options *options) {
    *options = (struct restore_options){.idle_seconds = -1, .frequency = -1};
    for (size_t i = 4; i < call->argc && !call->failed; i++) {
        struct slice word = call->argv[i];
        bool has_value = i + 1 < call->argc;
        if (slice_is(word, "replace")) {
            options->replace = true;
        } else if (slice_is(word, "absttl")) {
            options->absolute = true;
        } else if (slice_is(word, "idletime") && has_value && options->frequency < 0) {
            if (call_parse_integer(call, call->argv[++i], &options->idle_seconds) &&
                options->idle_seconds < 0)
                call_error(call, "ERR Invalid IDLETIME value, must be >= 0");
        } else if (slice_is(word, "freq") && has_value && options->idle_seconds < 0) {
            if (call_parse_integer(call, call->argv[++i], &options->frequency) &&
                (options->frequency < 0 || options->frequency > 255))
                call_error(call, "ERR Invalid FREQ value, must be >= 0 and <= 255");
        } else {
            call_error(call, SYNTAX_ERROR);
        }
    }
    return !call->failed;
}

static bool check_payload(struct call *call, const struct rdb_payload *payload, enum rdb_restore result) {
    const char *cause = payload->cause.text;
    switch (result) {
    case RDB_RESTORED: return true;
    case RDB_BAD_FOOTER: call_error(call, "ERR DUMP payload version or checksum are wrong"); break;
    case RDB_BAD_DATA: call_error(call, "ERR Bad data format%s%s", cause[0] ? ": " : "", cause); break;
    case RDB_NO_MEMORY: call_out_of_memory(call); break;
    }
    return false;
}

static bool parse_restored_deadline(struct call *call, const struct restore_options *options,
                                    int64_t *deadline) {
    const struct time_form *form = options->absolute ? &at_millisecond : &in_milliseconds;
    *deadline = NO_DEADLINE;
    return !options->has_ttl || call_parse_deadline(call, call->argv[2], form, true, deadline);
}

static bool is_over(const struct call *call, int64_t deadline) {
    return deadline != NO_DEADLINE && deadline <= call->keys->now_ms;
}

static bool delete_key(struct call *call) {
    return call_check(call, delete_and_announce(call, call->argv[1]));
}

/* To Redis, a key that RESTORE replaces is a new one. */
static void announce_restored(const struct call *call, const struct restore_options *options) {
    if (options->has_old_key) call_announce(call, EVENTS_NEW, "new", call->argv[1]);
    call_announce(call, EVENTS_GENERIC, "restore", call->argv[1]);
}

static bool restore_string(struct call *call, struct rdb_payload *payload,
                           const struct restore_options *options) {
    struct slice value;
    int64_t deadline;
    if (!check_payload(call, payload, rdb_restore_string(payload, &value)) ||
        !parse_restored_deadline(call, options, &deadline))
        return false;
    if (is_over(call, deadline)) return delete_key(call);
    if (!call_put(call, call->argv[1], value, deadline)) return false;
    announce_restored(call, options);
    return true;
}

static bool finish_restoring(struct call *call, struct edit *edit, const struct restore_options *options) {
    if (!call_check(call, keyspace_finish_edit(edit))) return false;
    announce_restored(call, options);
    return true;
}

static bool restore_collection(struct call *call, struct rdb_payload *payload,
                               const struct restore_options *options) {
    struct edit edit;
    if (!call_begin_afresh(call, call->argv[1], payload->type, &edit)) return false;
    enum rdb_restore result = rdb_restore_collection(payload, &edit.editor);
    if (edit.editor.status != STATUS_OK) return finish_restoring(call, &edit, options); /* which says why */
    bool is_sound =
        check_payload(call, payload, result) && parse_restored_deadline(call, options, &edit.deadline);
    if (is_sound && !is_over(call, edit.deadline)) return finish_restoring(call, &edit, options);
    keyspace_cancel_edit(&edit);
    return is_sound && delete_key(call);
}

static bool restore_value(struct call *call, const struct restore_options *options) {
    struct rdb_payload payload;
    struct rdb_terms terms = {.most_bytes = (size_t)call_settings(call)->maxmemory};
    if (session_is_from_primary(call->session)) terms = (struct rdb_terms){.may_lack_checksum = true};
    bool restored = check_payload(call, &payload, rdb_payload_open(&payload, call->argv[3], terms));
    if (restored)
        restored = payload.type == TYPE_STRING ? restore_string(call, &payload, options)
                                               : restore_collection(call, &payload, options);
    rdb_payload_close(&payload);
    return restored;
}

static void restore_access(struct call *call, const struct restore_options *options) {
    struct keyspace *keys = call->keys;
    struct slice key = call->argv[1];
    bool counts_uses = eviction_counts_uses(&keys->eviction);
    if (counts_uses && options->frequency >= 0)
        keyspace_set_access(keys, call->db, key,
                            access_for_frequency(keys->steady_ms, (unsigned)options->frequency));
    if (!counts_uses && options->idle_seconds >= 0)
        keyspace_set_access(
            keys, call->db, key,
            access_for_idle_time(keys->steady_ms, MIN(options->idle_seconds, INT32_MAX) * 1000));
}

static void run_restore(struct call *call) {
    struct restore_options options;
    struct entry old;
    int64_t ttl = 0;
    if (!parse_restore_options(call, &options) || !call_peek(call, call->argv[1], &old)) return;
    if (entry_exists(&old) && !options.replace)
        call_error(call, "BUSYKEY Target key name already exists.");
    else if (call_parse_integer(call, call->argv[2], &ttl) && ttl < 0)
        call_error(call, "ERR Invalid TTL value, must be >= 0");

    options.has_ttl = ttl > 0;
    options.has_old_key = entry_exists(&old);
    if (call->failed || !restore_value(call, &options)) return;
    restore_access(call, &options);
    reply_ok(call->reply);
}

const struct command serialization_commands[] = {
    {"dump", 2, READS_ELEMENTS, ONE_KEY, run_dump, "key", "Returns a value in the form that RESTORE takes."},
    {"restore", -4, COMMAND_WRITES | COMMAND_GROWS | COMMAND_IGNORES_VALUES, ONE_KEY, run_restore,
     "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
     "Stores a value that DUMP returned.", .categories = CATEGORY_DANGEROUS},
    {0},
};
