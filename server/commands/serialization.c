/* Exchanging data with Redis in its own formats. */
#include "server/commands/expiry.h"
#include "server/commands/families.h"
#include "server/execute/session.h"
#include "server/execute/wait.h"
#include "server/persist/persistence.h"
#include "storage/rdb/rdb.h"

static void run_dump(struct call *call) {
    struct entry entry;
    if (!call_read(call, call->argv[1], &entry)) return;
    if (!entry_exists(&entry)) {
        reply_null(call->reply);
        return;
    }
    size_t mark = call_mark(call);
    rdb_serialize(&call->reply->bytes, entry.value);
    size_t header = call_mark(call);
    reply_header(call->reply, '$', (int64_t)(header - mark));
    reply_move_header(call->reply, mark, header);
    buffer_append(&call->reply->bytes, SLICE("\r\n"));
}

struct restore_options {
    bool replace, absolute;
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

static void store_restored(struct call *call, struct slice value, int64_t deadline,
                           const struct restore_options *options) {
    struct keyspace *keys = call->keys;
    struct slice key = call->argv[1];
    bool is_over = deadline != NO_DEADLINE && deadline <= keys->now_ms;
    enum status status = is_over ? keyspace_delete(keys, call->db, key)
                                 : keyspace_put(keys, call->db, &(struct entry){key, value, deadline});
    if (!call_check(call, status)) return;
    bool counts_uses = eviction_counts_uses(&keys->eviction);
    if (counts_uses && options->frequency >= 0)
        keyspace_set_access(keys, call->db, key,
                            access_for_frequency(keys->steady_ms, (unsigned)options->frequency));
    if (!counts_uses && options->idle_seconds >= 0)
        keyspace_set_access(
            keys, call->db, key,
            access_for_idle_time(keys->steady_ms, MIN(options->idle_seconds, INT32_MAX) * 1000));
    reply_ok(call->reply);
}

static void run_restore(struct call *call) {
    static const char *const refusals[] = {
        [RDB_BAD_FOOTER] = "ERR DUMP payload version or checksum are wrong",
        [RDB_BAD_DATA] = "ERR Bad data format",
        [RDB_NOT_A_STRING] = "ERR Bad data format: Firn restores only strings",
        [RDB_NO_MEMORY] = "OOM not enough memory to run the command",
    };
    struct restore_options options;
    struct entry old;
    int64_t ttl = 0, deadline = NO_DEADLINE;
    if (!parse_restore_options(call, &options) || !call_peek(call, call->argv[1], &old)) return;
    if (entry_exists(&old) && !options.replace)
        call_error(call, "BUSYKEY Target key name already exists.");
    else if (call_parse_integer(call, call->argv[2], &ttl) && ttl < 0)
        call_error(call, "ERR Invalid TTL value, must be >= 0");

    if (call->failed) return;

    struct buffer scratch = {.limit = (size_t)call_settings(call)->maxmemory}; /* it may be compressed */
    struct slice value;
    enum rdb_restore result = rdb_restore(call->argv[3], &scratch, &value);
    const struct time_form *form = options.absolute ? &at_millisecond : &in_milliseconds;
    if (result == RDB_UNKNOWN_CODE)
        call_error(call, "ERR Bad data format: unknown RDB type or opcode %d", (uint8_t)value.data[0]);
    else if (result != RDB_RESTORED)
        call_error(call, "%s", refusals[result]);
    else if (ttl == 0 || call_parse_deadline(call, call->argv[2], form, true, &deadline))
        store_restored(call, value, deadline, &options);
    buffer_release(&scratch);
}

/* `redis-cli --rdb` poses as a replica that wants only the first transfer. */
static void run_replconf(struct call *call) {
    if (call->argc % 2 == 0) call_error(call, SYNTAX_ERROR);
    for (size_t i = 1; i < call->argc && !call->failed; i += 2) {
        if (slice_is(call->argv[i], "rdb-only"))
            session_set_wants_rdb_only(call->session, slice_is(call->argv[i + 1], "1"));
        else if (!slice_is(call->argv[i], "capa"))
            call_error(call, "ERR Unrecognized REPLCONF option: %.*s", SLICE_ARGS(call->argv[i], 128));
    }
    if (!call->failed) reply_ok(call->reply);
}

static void run_sync(struct call *call) {
    struct error error;
    if (!session_wants_rdb_only(call->session))
        call_error(call, "ERR Firn has no replication; SYNC serves only redis-cli --rdb");
    else if (persistence_export(call_persistence(call), call_waiter(call), &error))
        call_wait_for_job(call, NULL);
    else
        call_error(call, "ERR %s", error.text);
}

enum { TRANSFER = COMMAND_ADMIN | COMMAND_NO_SCRIPT };

const struct command serialization_commands[] = {
    {"dump", 2, COMMAND_READS, ONE_KEY, run_dump, "key", "Returns a value in the form that RESTORE takes."},
    {"restore", -4, COMMAND_WRITES | COMMAND_GROWS | COMMAND_IGNORES_VALUES, ONE_KEY, run_restore,
     "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
     "Stores a value that DUMP returned."},
    {"replconf", -1, TRANSFER, NO_KEYS, run_replconf, "[option value ...]", "Used by redis-cli --rdb."},
    {"sync", 1, TRANSFER | COMMAND_NO_MULTI | COMMAND_STARTS_JOB, NO_KEYS, run_sync, "",
     "Sends all the data as an RDB file, for redis-cli --rdb."},
    {0},
};
