/* Whole databases. */
#include "server/commands/families.h"
#include "server/execute/call.h"
#include "server/execute/cold.h"
#include "server/execute/session.h"
#include "server/execute/tracking.h"
#include "server/persist/persistence.h"

static void run_select(struct call *call) {
    unsigned db;
    if (!call_parse_db(call, call->argv[1], &db)) return;
    session_select(call->session, db);
    reply_ok(call->reply);
}

/* For the commands after it in a transaction. */
static void probe_select(struct call *call) {
    call_probe_db(call, call->argv[1], &call->db);
}

static void run_dbsize(struct call *call) {
    reply_integer(call->reply, (int64_t)keyspace_count_keys(call->keys, call->db));
}

static void run_swapdb(struct call *call) {
    int64_t one, other, count = call->keys->database_count;
    if (!parse_int64(call->argv[1], &one) || one != (int32_t)one) {
        call_error(call, "ERR invalid first DB index");
    } else if (!parse_int64(call->argv[2], &other) || other != (int32_t)other) {
        call_error(call, "ERR invalid second DB index");
    } else if (one < 0 || one >= count || other < 0 || other >= count) {
        call_error(call, "ERR DB index is out of range");
    } else {
        keyspace_swap(call->keys, (unsigned)one, (unsigned)other);
        reply_ok(call->reply);
    }
}

/* SYNC and ASYNC mean the same: the keys go at once, and their memory in the background. */
static bool flush(struct call *call, unsigned first, unsigned end) {
    if (call->argc > 2 ||
        (call->argc == 2 && !slice_is(call->argv[1], "sync") && !slice_is(call->argv[1], "async"))) {
        call_error(call, SYNTAX_ERROR);
        return false;
    }
    for (unsigned db = first; db < end; db++) keyspace_flush(call->keys, db);
    tracking_invalidate_all(call->executor); /* as in Redis, even if there were no keys and so no effect */
    reply_ok(call->reply);
    return true;
}

static void run_flushdb(struct call *call) {
    flush(call, call->db, call->db + 1);
}

static void run_flushall(struct call *call) {
    if (flush(call, 0, call->keys->used_databases)) persistence_note_flush(call_persistence(call));
}

const struct command database_commands[] = {
    {"select", 2, COMMAND_FAST, NO_KEYS, run_select, "index", "Chooses the connection's database.",
     .probe = probe_select, .categories = CATEGORY_CONNECTION},
    {"dbsize", 1, COMMAND_READS | COMMAND_FAST, NO_KEYS, run_dbsize, "", "Counts the database's keys.",
     .categories = CATEGORY_KEYSPACE},
    {"swapdb", 3, COMMAND_WRITES | COMMAND_FAST, NO_KEYS, run_swapdb, "index1 index2",
     "Exchanges two databases.", .categories = CATEGORY_KEYSPACE | CATEGORY_DANGEROUS},
    {"flushdb", -1, COMMAND_WRITES, NO_KEYS, run_flushdb, "[ASYNC|SYNC]", "Deletes the database's keys.",
     .categories = CATEGORY_KEYSPACE | CATEGORY_DANGEROUS},
    {"flushall", -1, COMMAND_WRITES, NO_KEYS, run_flushall, "[ASYNC|SYNC]", "Deletes every database's keys.",
     .categories = CATEGORY_KEYSPACE | CATEGORY_DANGEROUS},
    {0},
};
