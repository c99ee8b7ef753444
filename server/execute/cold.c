#include "server/execute/cold.h"

#include <stdlib.h>

#include "server/execute/damage.h"
#include "server/execute/fetches.h"
#include "server/execute/internal.h"
#include "storage/keyspace/collections.h"

enum {
    /* Most requests need one, or two for a large value. RANDOMKEY may need a dozen. */
    MOST_FETCHES = 32,
    /* For the requests behind it, which delay its reply. */
    MOST_WANTS_AHEAD = 256,
    MOST_BYTES_AHEAD = 2 * MIB,
};

/* Probing. */

void call_probe_keys(struct call *call, bool with_values) {
    struct key_places keys = command_keys(call->command->spec, call->argv, call->argc);
    for (int at = keys.first; at <= keys.last && !gate_is_full(call->executor->gate);
         at = next_key_place(&keys, at))
        keyspace_probe(call->keys, call->db, call->argv[at], with_values);
}

bool call_probe_db(const struct call *call, struct slice text, unsigned *db) {
    int64_t number;
    if (!parse_int64(text, &number) || number < 0 || number >= call->keys->database_count) return false;
    *db = (unsigned)number;
    return true;
}

static void probe(struct call *call) {
    const struct command *spec = call->command->spec;
    if (spec->probe)
        spec->probe(call);
    else
        call_probe_keys(call, !(spec->flags & COMMAND_IGNORES_VALUES));
}

static void hold_copy(const struct call *call, struct slice key) {
    struct gate *gate = call->executor->gate;
    size_t wants = gate_count_wants(gate);
    keyspace_hold_copy(call->keys, call->db, key);
    gate_trim_wants(gate, wants, 0, 0);
}

void cold_hold_copies(const struct call *call) {
    if (!(call->command->spec->flags & COMMAND_USES_ELEMENTS)) return;
    struct key_places keys = command_keys(call->command->spec, call->argv, call->argc);
    for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at))
        hold_copy(call, call->argv[at]);
}

/* Starts their loads, with room made for them now: inside the unit they would be loaded on the spot. */
static void probe_large_collections(struct call *call) {
    struct key_places keys = command_keys(call->command->spec, call->argv, call->argc);
    for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at)) {
        if (keyspace_probe_large(call->keys, call->db, call->argv[at]) == STATUS_NO_ROOM &&
            memory_grant_claim(&call->executor->memory, false, false))
            keyspace_probe_large(call->keys, call->db, call->argv[at]);
        hold_copy(call, call->argv[at]);
    }
}

/* A live key needs no page. But a write may remove it, and the next command then looks for it in the file. */
static void probe_for_unit(struct call *call) {
    const struct command *spec = call->command->spec;
    if (spec->flags & (COMMAND_WRITES | COMMAND_MAY_WRITE)) {
        struct key_places keys = command_keys(spec, call->argv, call->argc);
        for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at))
            keyspace_probe_behind_live(call->keys, call->db, call->argv[at]);
    }
    if (spec->flags & (COMMAND_USES_ELEMENTS | COMMAND_MAY_RUN_SCRIPT)) probe_large_collections(call);
    probe(call);
}

/* On a copy, since a probe may change its call. */
static void probe_copy_of(const struct call *call, void (*prober)(struct call *call)) {
    struct call copy = *call;
    prober(&copy);
}

bool cold_probe(const struct call *call) {
    struct gate *gate = call->executor->gate;
    if (list_is_empty(&gate->files)) return false;
    if (call->command->spec->flags & COMMAND_RUNS_TRANSACTION)
        transaction_probe(call, probe_for_unit);
    else
        probe_copy_of(call, probe_for_unit);
    return gate_count_wants(gate) > 0 || gate->awaits_load;
}

bool cold_awaits_load(struct call *call) {
    struct gate *gate = call->executor->gate;
    if (list_is_empty(&gate->files) || !(call->command->spec->flags & COMMAND_USES_ELEMENTS)) return false;
    enum cold_policy before = gate_set_policy(gate, COLD_IS_READ_UNLESS_LARGE);
    probe_large_collections(call);
    gate_set_policy(gate, before);
    return gate_take_awaited_load(gate);
}

/* The run stopped at the first cold page, and did not say whether it would go on to a value. A probe knows
 * better, but not of everything: so the run's wants stand if it finds none. */
static void widen_wants(const struct call *call) {
    struct gate *gate = call->executor->gate;
    struct buffer met = gate_take_wants(gate);
    probe_copy_of(call, probe);
    if (gate_count_wants(gate) > 0)
        wants_release(&met);
    else
        gate_return_wants(gate, met);
}

/* Only a guess, since a request in between may change the database or refuse them. */
static void probe_requests_behind(struct session *session, const struct batch *batch, size_t at) {
    struct gate *gate = session->executor->gate;
    size_t own = gate_count_wants(gate);
    for (at++; at < batch->count && batch->requests[at].connection == session->connection; at++) {
        const struct batched *batched = &batch->requests[at];
        struct call call = call_for(session, batched->command,
                                    batch->arguments.items + batched->request.first, batched->request.count);
        if (call.command && command_accepts_count(call.command->spec, call.argc)) probe(&call);
        if (gate_trim_wants(gate, own, MOST_WANTS_AHEAD, MOST_BYTES_AHEAD)) break;
    }
}

/* Waiting. */

static void forget_failure(struct cold_request *cold) {
    free(cold->failed_file);
    cold->failed_file = NULL;
    cold->failure = 0;
}

static struct cold_request *present_request(struct session *session) {
    struct cold_request *cold = &session->cold;
    uint64_t number = connection_requests_run(session->connection);
    assert(!cold->fetch);
    if (cold->number != number) {
        forget_failure(cold);
        *cold = (struct cold_request){.number = number};
    }
    return cold;
}

static void on_fetched(void *context, const struct fetch_outcome *outcome) {
    struct session *session = context;
    struct cold_request *cold = &session->cold;
    cold->fetch = NULL;
    cold->failure = outcome->failure;
    if (outcome->failure) cold->failed_file = strdup(outcome->file->name);
    session_update_terms(session);
    wait_end(session);
}

static bool wait_for(struct session *session, struct fetch *fetch) {
    if (!fetch) return false;
    session->cold.fetch = fetch;
    session->cold.fetches++;
    session->executor->stats->disk_waits++;
    session_update_terms(session);
    wait_begin(session, WAIT_FOR_DISK);
    return true;
}

static void word_failure(struct executor *executor, const struct cold_request *cold, struct error *refusal) {
    const char *name = cold->failed_file ? cold->failed_file : "the snapshot";
    if (cold->failure != ENOMEM) damage_report(executor, name);
    if (cold->failure == ENODATA) /* it has been cut short */
        error_set(refusal, 0, FILE_IS_DAMAGED, name);
    else
        error_set(refusal, cold->failure, "ERR cannot read %s", name);
}

enum cold_plan cold_wait(struct call *call, const struct batch *batch, size_t at, struct error *refusal) {
    struct session *session = call->session;
    struct gate *gate = call->executor->gate;
    if (session->wait.reason == WAIT_FOR_DISK) return COLD_WAIT; /* for an opening */
    struct cold_request *cold = present_request(session);
    cold_hold_copies(call);
    if (gate_take_progress(gate)) cold->fetches = 0;
    if (gate_take_awaited_load(gate) && gate_count_wants(gate) == 0) {
        cold->fetches = 0;
        wait_begin(session, WAIT_FOR_LOAD);
        return COLD_WAIT;
    }
    if (cold->failure) {
        gate_drop_wants(gate);
        word_failure(call->executor, cold, refusal);
        return COLD_REFUSE;
    }
    if (cold->fetches == MOST_FETCHES) {
        gate_drop_wants(gate);
        return COLD_RUN_ANYWAY;
    }
    if (!(call->command->spec->flags & COMMAND_RUNS_ONCE)) widen_wants(call);
    size_t essential = gate_count_wants(gate);
    probe_requests_behind(session, batch, at);
    return wait_for(session, fetch_start(call->executor, essential, on_fetched, session)) ? COLD_WAIT
                                                                                          : COLD_RUN_ANYWAY;
}

bool call_wait_for_opening(struct call *call, const char *file_name) {
    struct session *session = call->session;
    if (call->executor->gate->policy != COLD_IS_REFUSED || present_request(session)->fetches > 0)
        return false;
    if (!wait_for(session, fetch_start_opening(call->executor, file_name, on_fetched, session))) return false;
    call_fail(call, STATUS_COLD, NULL);
    return true;
}

void cold_cancel(struct session *session) {
    if (session->cold.fetch) fetch_cancel(session->cold.fetch);
    session->cold.fetch = NULL;
    forget_failure(&session->cold);
}

size_t cold_memory(const struct session *session) {
    return session->cold.fetch ? fetch_memory(session->cold.fetch) : 0;
}

struct random call_random(const struct call *call) {
    struct executor *executor = call->executor;
    const struct connection *connection = call->session->connection;
    if (call->is_nested) return random_from_seed(random_next(&executor->random));
    struct random for_connection = random_from_seed(executor->seed + connection_id(connection));
    struct random for_request =
        random_from_seed(random_next(&for_connection) + connection_requests_run(connection));
    return random_from_seed(random_next(&for_request));
}
