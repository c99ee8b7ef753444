/* Roles and replicas, and the handshake that replicas and `redis-cli --rdb` make. */
#include "server/replication/replication.h"
#include "common/clock.h"
#include "server/commands/families.h"
#include "server/execute/access/users.h"
#include "server/execute/call.h"
#include "server/execute/replica_waits.h"
#include "server/execute/session.h"
#include "server/execute/wait.h"
#include "server/persist/persistence.h"

#define ONLY_FIRN "only a Firn can be a Firn's replica. To copy its data to a Redis, use redis-cli --rdb"

static void run_replicaof(struct call *call) {
    struct endpoint primary;
    struct error error;
    if (failover_state(call_replication(call)) != FAILOVER_NONE)
        call_error(call, "ERR REPLICAOF not allowed while failing over.");
    else if (!endpoint_parse(&primary, call->argv[1], call->argv[2], &error))
        call_error(call, "ERR %s", error.text);
    else if (replication_set_primary(call_replication(call), &primary) || !primary.host[0])
        reply_ok(call->reply);
    else
        reply_status(call->reply, "OK Already connected to specified master");
}

static void run_role(struct call *call) {
    replication_reply_role(call_replication(call), call->reply);
}

static void run_wait(struct call *call) {
    int64_t count, timeout_ms;
    if (settings_name_primary(call_settings(call)))
        call_error(
            call,
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a "
            "replica is configured to be writable (which is not the default) writes to replicas are "
            "just local and are not propagated.");
    else if (call_parse_integer(call, call->argv[1], &count) &&
             call_parse_milliseconds(call, call->argv[2], &timeout_ms))
        call_wait_for_replicas(call, count, timeout_ms);
}

/* FAILOVER. */

static void parse_target(struct call *call, struct slice host, struct slice port, struct endpoint *target) {
    struct error error;
    int64_t number;
    if (call_parse_integer(call, port, &number) && !endpoint_parse(target, host, port, &error))
        call_error(call, "ERR FAILOVER target HOST and PORT is not a replica.");
}

static bool parse_failover(struct call *call, struct failover_request *request) {
    for (size_t i = 1; i < call->argc && !call->failed; i++) {
        struct slice word = call->argv[i];
        if (slice_is(word, "timeout") && i + 1 < call->argc && request->timeout_ms == 0) {
            if (call_parse_integer(call, call->argv[++i], &request->timeout_ms) && request->timeout_ms <= 0)
                call_error(call, "ERR FAILOVER timeout must be greater than 0");
        } else if (slice_is(word, "to") && i + 2 < call->argc && !request->target.host[0]) {
            parse_target(call, call->argv[i + 1], call->argv[i + 2], &request->target);
            i += 2;
        } else if (slice_is(word, "force") && !request->force) {
            request->force = true;
        } else {
            call_error(call, SYNTAX_ERROR);
        }
    }
    return !call->failed;
}

static void run_failover(struct call *call) {
    struct failover_request request = {0};
    struct error error;
    if (call->argc == 2 && slice_is(call->argv[1], "abort")) {
        if (!failover_abort(call_replication(call), "FAILOVER ABORT"))
            call_error(call, "ERR No failover in progress.");
    } else if (parse_failover(call, &request) && !failover_begin(call_replication(call), &request, &error)) {
        call_error(call, "ERR %s", error.text);
    }
    if (!call->failed) reply_ok(call->reply);
}

/* The handshake. */

static void take_option(struct call *call, struct slice name, struct slice value, bool *is_firn) {
    struct greeting *greeting = session_greeting(call->session);
    int64_t port;
    if (slice_is(name, "rdb-only")) {
        greeting->wants_rdb_only = slice_is(value, "1");
    } else if (slice_is(name, "capa")) {
        if (slice_is(value, "firn")) *is_firn = true;
    } else if (slice_is(name, "listening-port")) {
        if (parse_int64(value, &port) && port >= 0 && port <= UINT16_MAX)
            greeting->port = (uint16_t)port;
        else
            call_error(call, NOT_AN_INTEGER);
    } else if (slice_is(name, "ip-address")) {
        if (!host_is_plausible(value))
            call_error(call, "ERR REPLCONF ip-address must be an address or a host's name");
        else if (!session_set_label(call->session, LABEL_ANNOUNCED_HOST, value))
            call_out_of_memory(call);
    } else {
        call_error(call, "ERR Unrecognized REPLCONF option: %.*s", SLICE_ARGS(name, 128));
    }
}

/* A Redis answers OK to a capability that it does not know, which is how a replica tells the two apart. */
static void run_replconf(struct call *call) {
    bool is_firn = false;
    if (call->argc % 2 == 0) call_error(call, SYNTAX_ERROR);
    for (size_t i = 1; i < call->argc && !call->failed; i += 2)
        take_option(call, call->argv[i], call->argv[i + 1], &is_firn);
    if (!call->failed) reply_status(call->reply, is_firn ? "FIRN" : "OK");
}

static bool parse_position(struct call *call, struct position *position) {
    int64_t offset;
    if (slice_is(call->argv[1], "?")) return true;
    if (!history_parse(call->argv[1], &position->history) || !parse_int64(call->argv[2], &offset) ||
        offset < 0) {
        call_error(call, SYNTAX_ERROR);
        return false;
    }
    position->offset = (uint64_t)offset;
    return true;
}

/* A newer replica may send words that this server does not know, and can do without them. */
static bool parse_sync_request(struct call *call, struct sync_request *request) {
    for (size_t i = 3; i < call->argc && !call->failed; i++) {
        struct slice word = call->argv[i];
        if (slice_is(word, "version") && i + 1 < call->argc)
            call_parse_integer(call, call->argv[++i], &request->version);
        if (slice_is(word, "databases") && i + 1 < call->argc)
            call_parse_integer(call, call->argv[++i], &request->databases);
        if (slice_is(word, "empty")) request->is_empty = true;
        if (slice_is(word, "fresh")) request->needs_fresh_copy = true;
        if (slice_is(word, "failover")) request->is_failover = true;
    }
    /* After any other code, a Redis would try again at once, for ever. */
    if (!call->failed && request->version == 0) call_error(call, "NOMASTERLINK " ONLY_FIRN);
    request->announced.port = session_greeting(call->session)->port;
    snprintf(request->announced.host, sizeof request->announced.host, "%s",
             session_label(call->session, LABEL_ANNOUNCED_HOST));
    return !call->failed && parse_position(call, &request->position);
}

static void run_psync(struct call *call) {
    struct sync_request request = {.user_id = session_user(call->session)->id};
    struct error refusal;
    if (!parse_sync_request(call, &request)) return;
    if (!replication_admit(call_replication(call), &request, &refusal)) {
        call_error(call, "%s", refusal.text);
        return;
    }
    struct link *link = session_become_link(call->session);
    if (link) replication_attach(call_replication(call), &request, link);
}

/* `redis-cli --rdb` poses as a replica that wants only the first transfer. */
static void run_sync(struct call *call) {
    struct error error;
    if (!session_greeting(call->session)->wants_rdb_only)
        call_error(call, "ERR " ONLY_FIRN);
    else if (persistence_export(call_persistence(call), call_waiter(call), &error))
        call_wait_for_job(call, NULL);
    else
        call_error(call, "ERR %s", error.text);
}

enum {
    ADMIN = COMMAND_ADMIN | COMMAND_NO_SCRIPT,
    ROLE_CHANGE = ADMIN | COMMAND_NOT_WHILE_LOADING | COMMAND_WHILE_STALE,
    TRANSFER = ADMIN | COMMAND_NO_MULTI | COMMAND_STARTS_JOB,
};

const struct command replication_commands[] = {
    {"replicaof", 3, ROLE_CHANGE, NO_KEYS, run_replicaof, "host port|NO ONE",
     "Makes this server follow a primary, or be one."},
    {"slaveof", 3, ROLE_CHANGE, NO_KEYS, run_replicaof, "host port|NO ONE", "The same as REPLICAOF."},
    {"role", 1, COMMAND_NO_SCRIPT | COMMAND_FAST, NO_KEYS, run_role, "",
     "Returns whether this server is a primary or a replica, and of which.",
     .categories = CATEGORY_ADMIN | CATEGORY_DANGEROUS},
    {"wait", 3, COMMAND_NO_SCRIPT | COMMAND_MAY_BLOCK | COMMAND_NOT_WHILE_LOADING, NO_KEYS, run_wait,
     "numreplicas timeout", "Waits until so many replicas have the writes so far.",
     .categories = CATEGORY_CONNECTION},
    {"failover", -1, ROLE_CHANGE, NO_KEYS, run_failover,
     "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
     "Changes places with a replica. Without FORCE, that first gets every write."},
    {"replconf", -1, ADMIN, NO_KEYS, run_replconf, "[option value ...]",
     "Used by replicas, and by redis-cli --rdb."},
    {"psync", -3, TRANSFER | COMMAND_WHILE_STALE, NO_KEYS, run_psync, "history offset [option ...]",
     "Used by a Firn that is to be a replica."},
    {"sync", 1, TRANSFER, NO_KEYS, run_sync, "", "Sends all the data as an RDB file, for redis-cli --rdb."},
    {0},
};
