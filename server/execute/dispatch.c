#include "server/execute/dispatch.h"

#include "common/clock.h"
#include "server/execute/admission.h"
#include "server/execute/internal.h"
#include "server/execute/monitor.h"
#include "server/execute/refusal.h"
#include "server/execute/watch.h"
#include "storage/keyspace/collections.h"

/* One command. */

static NEVER_INLINE void read_clocks(struct executor *executor) {
    if (LIKELY(executor->state != EXECUTOR_BUSY))
        keyspace_set_time(executor->keys, wall_ms()); /* a script sees one instant */
    executor_restart_clock(executor);
}

static void add_to_slowlog(const struct call *call, int64_t duration_us) {
    struct executor *executor = call->executor;
    struct address_text address = connection_peer_address(call->session->connection);
    struct slow_command slow = {.argc = call->argc,
                                .duration_us = duration_us,
                                .client_address = address.text,
                                .client_name = session_label(call->session, LABEL_NAME)};
    for (size_t i = 0; i < MIN(call->argc, SLOWLOG_SHOWN_ARGUMENTS); i++)
        slow.shown[i] = call_public_argument(call, i);
    slowlog_add(&executor->slowlog, &slow);
    slowlog_trim(&executor->slowlog, (size_t)executor->settings->slowlog_max_len);
}

static NEVER_INLINE void review_slow_command(const struct call *call, uint64_t cycles) {
    struct executor *executor = call->executor;
    int64_t duration_us = stopwatch_us(executor->stopwatch, cycles);
    int64_t threshold_us = executor->settings->slowlog_log_slower_than;
    /* As in Redis, a transaction's commands are listed one by one, and a script as a whole. */
    bool is_listed = call->session->connection && !(call->command->spec->flags & COMMAND_RUNS_TRANSACTION);
    if (call->session->wait.reason == WAIT_FOR_ELEMENTS && !call->session->blocked.ready_at)
        is_listed = false; /* until it is served */
    if (is_listed && threshold_us >= 0 && duration_us >= threshold_us) add_to_slowlog(call, duration_us);
    if (!call->is_nested) read_clocks(executor);
}

/* Undoes what a command that is to be run again has done. */
static void take_back(struct call *call) {
    call->executor->stats->hits -= call->hits;
    call->executor->stats->misses -= call->misses;
    call->hits = call->misses = 0;
    call->failed = false;
    call->need = NEEDS_NOTHING;
}

/* Each claim is larger than the last that was granted, so this ends. */
static NEVER_INLINE void run_with_more_room(struct call *call) {
    while (call->need == NEEDS_ROOM) {
        take_back(call);
        cold_hold_copies(call);
        if (memory_grant_claim(&call->executor->memory, call->is_nested,
                               call->command->spec->flags & COMMAND_WRITES))
            call->command->spec->run(call);
        else
            call_error(call, OVER_MAXMEMORY);
    }
}

/* False if it needs cold pages, and so has not run. */
static ALWAYS_INLINE bool run(struct call *call) {
    call->command->spec->run(call);
    if (LIKELY(call->need == NEEDS_NOTHING)) return true;
    run_with_more_room(call);
    return call->need == NEEDS_NOTHING;
}

/* A script is shown before its commands, and any other command once it has run. */
static NEVER_INLINE bool run_and_show(struct call *call) {
    unsigned flags = call->command->spec->flags;
    bool is_script = (flags & COMMAND_MAY_RUN_SCRIPT) && !(flags & COMMAND_RUNS_TRANSACTION);
    if (is_script) monitors_feed(call);
    bool has_run = run(call);
    if (has_run && !is_script) monitors_feed(call);
    return has_run;
}

static ALWAYS_INLINE bool try_to_run(struct call *call) {
    return LIKELY(list_is_empty(&call->executor->monitors)) ? run(call) : run_and_show(call);
}

/* For a command that has to run to its end now, whatever pages it needs. */
static NEVER_INLINE void run_regardless(struct call *call) {
    struct gate *gate = call->executor->gate;
    bool reads_everything = call->command->spec->flags & COMMAND_READS_EVERYTHING;
    enum cold_policy before = gate_set_policy(gate, reads_everything ? COLD_IS_READ_IN_BULK : COLD_IS_READ);
    bool has_run = try_to_run(call);
    assert(has_run);
    gate_set_policy(gate, before);
}

/* Returns the cycles that it took. One reading of the stopwatch ends a command and begins the next. */
static ALWAYS_INLINE uint64_t count_run(struct executor *executor, const struct call *call, uint64_t began) {
    struct command_stats *stats = &call->command->stats;
    executor_restart_clock(executor);
    uint64_t cycles = executor->clock > began ? executor->clock - began : 0;
    stats->calls++;
    stats->cycles += cycles;
    if (UNLIKELY(call->failed)) stats->failed++;
    executor->stats->commands++;
    if (UNLIKELY(executor->tracking.client_count > 0)) tracking_note_call(call);
    if (UNLIKELY(cycles >= executor->slow_cycles)) review_slow_command(call, cycles);
    return cycles;
}

void dispatch_nested(struct call *call) {
    struct executor *executor = call->executor;
    call->is_nested = true;
    if (call->command->spec->flags & COMMAND_WRITES) {
        /* Not upkeep_keep_pace, which would end the unit. */
        if (keyspace_has_earned_upkeep(executor->keys)) keyspace_keep_pace(executor->keys);
        if (executor->settings->maxmemory > 0) memory_allow_nested(&executor->memory);
    }
    uint64_t began = stopwatch_cycles();
    executor->nested_calls++;
    run_regardless(call);
    executor->nested_calls--;
    count_run(executor, call, began);
    if (UNLIKELY(executor->pushes.are_due)) pushes_settle(executor);
}

/* One request. */

/* With pushes yet to be settled, it may be one of those that was cut short. Settling then closes the client.
 */
static NEVER_INLINE void replace_lost_reply(struct call *call, size_t mark) {
    if (call->reply != call->session->output || pushes_are_unsettled(&call->session->push_queue)) return;
    if (connection_take_back(call->session->connection, mark))
        call_error(call, "OOM not enough memory for the reply");
}

/* A read whose reply would only be dropped. */
static bool is_pointless(const struct session *session, const struct command_entry *command) {
    if (LIKELY(!connection_has_lost_peer(session->connection))) return false;
    return command && (command->spec->flags & COMMAND_READS) && !transaction_is_open(session);
}

/* Only a command with keys has a hint, and none of those changes the session's keyspace. */
static ALWAYS_INLINE bool run_with_hint(struct call *call, const struct key_hint *hint) {
    keyspace_use_hint(call->keys, hint);
    bool has_run = try_to_run(call);
    keyspace_use_hint(call->session->keys, NULL);
    return has_run;
}

static NEVER_INLINE bool run_once_if_cached(struct call *call, const struct key_hint *hint) {
    struct keyspace *keys = call->keys;
    if (cold_probe(call)) return false;
    if (hint) keyspace_use_hint(keys, hint);
    run_regardless(call);
    if (hint) keyspace_use_hint(keys, NULL);
    return true;
}

/* For a request that needs cold pages. False if it now waits for them, and otherwise it has replied. */
static NEVER_INLINE bool answer_cold(struct call *call, const struct batch *batch,
                                     const struct batched *batched) {
    struct error refusal;
    take_back(call);
    switch (cold_wait(call, batch, (size_t)(batched - batch->requests), &refusal)) {
    case COLD_WAIT: executor_restart_clock(call->executor); return false;
    case COLD_REFUSE:
        if (call->command->spec->flags & COMMAND_WATCHES) watch_trip(call->session);
        refuse_request_with(call, &refusal);
        break;
    case COLD_RUN_ANYWAY: run_regardless(call); break;
    }
    return true;
}

static ALWAYS_INLINE void dispatch(struct executor *executor, const struct batch *batch,
                                   const struct batched *batched, const struct slice *argv,
                                   const struct key_hint *hint) {
    struct session *session = executor->caller;
    size_t size = batched->request.size;
    if (UNLIKELY(batched->request.count == 0) || is_pointless(session, batched->command)) {
        cold_cancel(session);
        connection_skip(batched->connection, size);
        return;
    }
    if (UNLIKELY(session->has_passing_state)) session_prepare_request(session);
    struct call call = call_for(session, batched->command, argv, batched->request.count);
    size_t mark = session->output->bytes.length;
    uint64_t cycles = 0;
    session->last_command = call.command;

    enum verdict verdict = admit_request(&call, size);
    if (LIKELY(verdict_is_run(verdict))) {
        assert(call.command);
        uint64_t began = executor->clock;
        bool runs_once = call.command->spec->flags & COMMAND_RUNS_ONCE;
        bool has_run = UNLIKELY(runs_once) ? run_once_if_cached(&call, hint) : run_with_hint(&call, hint);
        if (UNLIKELY(!has_run) && !answer_cold(&call, batch, batched)) return;
        cycles = count_run(executor, &call, began);
    } else if (verdict == VERDICT_WAIT_FOR_WRITES) {
        wait_begin(session, WAIT_FOR_WRITES);
        return;
    } else if (verdict == VERDICT_WAIT_FOR_RELEASE) {
        wait_begin(session, WAIT_FOR_RELEASE);
        return;
    } else if (verdict == VERDICT_QUEUE) {
        transaction_queue(&call);
    } else {
        refuse_request(&call, verdict);
    }
    if (UNLIKELY(!call_reply_fits(&call))) replace_lost_reply(&call, mark);

    uint64_t offset = verdict == VERDICT_RUN_WRITE ? commit_end_request(executor->commit) : COMMIT_NOW;
    if (offset != COMMIT_NOW) holds_add(session, mark, offset);
    connection_consume(batched->connection, size, cycles);
    if (UNLIKELY(offset == COMMIT_AT_CHECKPOINT)) wait_for_checkpoint(session);
    if (UNLIKELY(session->reply != session->output)) muting_discard_reply(session);
}

/* A request that was blocked. It was counted, and shown to monitors, when it first ran. */

/* Its client is waiting already, so cold pages are read on the spot. False if a large collection that it
 * needs is still being loaded. */
static bool run_unless_loading(struct call *call) {
    struct gate *gate = call->executor->gate;
    enum cold_policy before = gate_set_policy(gate, COLD_IS_READ_UNLESS_LARGE);
    bool has_run = run(call);
    gate_set_policy(gate, before);
    if (has_run) return true;
    take_back(call);
    bool awaits_load = gate_take_awaited_load(gate);
    assert(awaits_load);
    return false;
}

static void count_rerun(const struct call *call, uint64_t began) {
    uint64_t now = stopwatch_cycles(), cycles = now > began ? now - began : 0;
    call->command->stats.cycles += cycles;
    if (call->failed) call->command->stats.failed++;
    if (cycles >= call->executor->slow_cycles) review_slow_command(call, cycles);
}

static enum rerun run_again(struct call *call, size_t request_bytes) {
    struct session *session = call->session;
    struct commit *commit = call->executor->commit;
    size_t reply_mark = call_mark(call), mark = session->output->bytes.length;
    uint64_t offset = COMMIT_NOW;
    enum verdict verdict = admit_request(call, request_bytes);
    if (verdict == VERDICT_WAIT_FOR_WRITES) return RERUN_POSTPONED;
    if (verdict == VERDICT_RUN_WRITE) {
        uint64_t began = stopwatch_cycles();
        bool has_run = run_unless_loading(call);
        offset = commit_end_request(commit); /* even if it only met a key that had expired */
        if (!has_run) return RERUN_POSTPONED;
        if (call_mark(call) == reply_mark && call_reply_fits(call)) return RERUN_FOUND_NOTHING;
        count_rerun(call, began);
    } else {
        refuse_request(call, verdict);
    }
    wait_end(session); /* which frees the call's words */
    if (!call_reply_fits(call)) replace_lost_reply(call, mark);
    assert(offset != COMMIT_AT_CHECKPOINT);
    if (offset != COMMIT_NOW) holds_add_late(session, mark, offset);
    muting_discard_reply(session);
    return RERUN_ANSWERED;
}

enum rerun dispatch_again(struct call *call, size_t request_bytes) {
    call->executor->caller = call->session;
    enum rerun outcome = run_again(call, request_bytes);
    call->executor->caller = NULL;
    return outcome;
}

/* A batch. */

INLINE_CALLEES size_t dispatch_identify(void *context, struct batch *batch, size_t first) {
    const struct executor *executor = context;
    const struct batched *end = batch->requests + batch->count, *long_one = NULL;
    for (struct batched *batched = batch->requests + first; batched < end; batched++) {
        struct command_entry *command = NULL;
        if (LIKELY(batched->request.count > 0))
            command = registry_find(&executor->registry, batch->arguments.items + batched->request.first,
                                    batched->request.count);
        batched->command = command;
        if (UNLIKELY(command && (command->spec->flags & COMMAND_MAY_RUN_SCRIPT)) && !long_one)
            long_one = batched;
    }
    return long_one ? (size_t)(long_one - batch->requests) : batch->count;
}

/* Names the request's first key, or the word where that would be if its keys are counted. False if it has
 * none. */
static bool fill_hint(struct key_hint *hint, const struct batched *batched, const struct slice *argv) {
    const struct command_entry *command = batched->command;
    if (!command) return false;
    size_t key_at = (size_t)command->spec->keys.first;
    if (UNLIKELY(key_at == 0) && command->spec->key_count_at > 0) key_at = command->spec->key_count_at + 1U;
    if (key_at == 0 || key_at >= batched->request.count) return false;
    const struct session *session = connection_session(batched->connection);
    key_hint_aim(hint, session->keys, session->db, argv[key_at]);
    return true;
}

static NEVER_INLINE void prefetch_members(const struct batch *batch, const struct key_hint *const *hint_of) {
    const struct key_hint *hints[BATCH_REQUESTS];
    struct slice members[BATCH_REQUESTS];
    size_t count = 0;
    for (size_t i = 0; i < batch->count; i++) {
        const struct batched *batched = &batch->requests[i];
        size_t member_at = hint_of[i] ? ((const struct command_entry *)batched->command)->spec->member_at : 0;
        if (member_at == 0 || member_at >= batched->request.count) continue;
        hints[count] = hint_of[i];
        members[count++] = batch->arguments.items[batched->request.first + member_at];
    }
    keyspace_prefetch_members(hints, members, count);
}

INLINE_CALLEES void dispatch_batch(void *context, const struct batch *batch) {
    struct executor *executor = context;
    const struct slice *arguments = batch->arguments.items;
    size_t count = batch->count;
    struct key_hint hints[BATCH_REQUESTS], *next_hint = hints;
    const struct key_hint *hint_of[BATCH_REQUESTS];
    for (size_t i = 0; i < count; i++) {
        const struct batched *batched = &batch->requests[i];
        hint_of[i] = fill_hint(next_hint, batched, arguments + batched->request.first) ? next_hint++ : NULL;
    }
    keyspace_prefetch(hints, (size_t)(next_hint - hints));
    if (count > 1 && keyspace_has_large_tables(executor->keys)) prefetch_members(batch, hint_of);

    read_clocks(executor);
    /* Keys that a restore made ready, or that had to wait, still come before any newer request. */
    if (UNLIKELY(blocking_has_ready_keys(&executor->blocking))) blocking_serve(executor);
    for (size_t i = 0; i < count; i++) {
        const struct batched *batched = &batch->requests[i];
        if (UNLIKELY(!connection_can_run(batched->connection))) continue;
        executor->caller = connection_session(batched->connection);
        dispatch(executor, batch, batched, arguments + batched->request.first, hint_of[i]);
        executor->caller = NULL;
        executor_deliver_pushes(executor);
        if (UNLIKELY(blocking_has_ready_keys(&executor->blocking))) blocking_serve(executor);
    }
}
