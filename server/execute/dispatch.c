#include "server/execute/dispatch.h"

#include "common/clock.h"
#include "server/execute/admission.h"
#include "server/execute/internal.h"
#include "server/execute/monitor.h"
#include "server/execute/refusal.h"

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
    if (is_listed && threshold_us >= 0 && duration_us >= threshold_us) add_to_slowlog(call, duration_us);
    if (!call->is_nested) read_clocks(executor);
}

/* Each claim is larger than the last that was granted, so this ends. */
static NEVER_INLINE void run_with_more_room(struct call *call) {
    while (call->needs_room) {
        call->failed = call->needs_room = false;
        if (memory_grant_claim(&call->executor->memory, call->is_nested))
            call->command->spec->run(call);
        else
            call_error(call, OVER_MAXMEMORY);
    }
}

static ALWAYS_INLINE void run(struct call *call) {
    call->command->spec->run(call);
    if (UNLIKELY(call->needs_room)) run_with_more_room(call);
}

/* A script is shown before its commands, and any other command once it has run. */
static NEVER_INLINE void run_and_show(struct call *call) {
    unsigned flags = call->command->spec->flags;
    bool is_script = (flags & COMMAND_MAY_RUN_SCRIPT) && !(flags & COMMAND_RUNS_TRANSACTION);
    if (is_script) monitors_feed(call);
    run(call);
    if (!is_script) monitors_feed(call);
}

/* Returns the cycles that it took. One reading of the stopwatch ends a command and begins the next. */
static ALWAYS_INLINE uint64_t run_and_count(struct executor *executor, struct call *call) {
    struct command_stats *stats = &call->command->stats;
    uint64_t began = executor->clock;
    if (LIKELY(list_is_empty(&executor->monitors)))
        run(call);
    else
        run_and_show(call);

    executor_restart_clock(executor);
    uint64_t cycles = executor->clock > began ? executor->clock - began : 0;
    stats->calls++;
    stats->cycles += cycles;
    if (UNLIKELY(call->failed)) stats->failed++;
    executor->stats->commands++;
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
    executor_restart_clock(executor);
    run_and_count(executor, call);
}

/* One request. */

static NEVER_INLINE void replace_lost_reply(struct call *call, size_t mark) {
    if (connection_take_back(call->session->connection, mark))
        call_error(call, "OOM not enough memory for the reply");
}

/* A read whose reply would only be dropped. */
static bool is_pointless(const struct session *session, const struct command_entry *command) {
    if (LIKELY(!connection_has_lost_peer(session->connection))) return false;
    return command && (command->spec->flags & COMMAND_READS) && !transaction_is_open(session);
}

static ALWAYS_INLINE void dispatch(struct executor *executor, const struct batched *batched,
                                   const struct slice *argv, const struct key_hint *hint) {
    struct session *session = connection_session(batched->connection);
    size_t size = batched->request.size;
    if (UNLIKELY(batched->request.count == 0) || is_pointless(session, batched->command)) {
        connection_skip(batched->connection, size);
        return;
    }
    struct call call = call_for(session, batched->command, argv, batched->request.count);
    size_t mark = call_mark(&call);
    uint64_t cycles = 0;
    session->last_command = call.command;

    enum verdict verdict = admit_request(&call, size);
    if (LIKELY(verdict_is_run(verdict))) {
        assert(call.command);
        /* Only a command with keys has a hint, and none of those changes the session's keyspace. */
        keyspace_use_hint(session->keys, hint);
        cycles = run_and_count(executor, &call);
        keyspace_use_hint(session->keys, NULL);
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

/* Names the request's first key. False if it has none. */
static bool fill_hint(struct key_hint *hint, const struct batched *batched, const struct slice *argv) {
    const struct command_entry *command = batched->command;
    size_t key_at = command ? (size_t)command->spec->keys.first : 0;
    if (key_at == 0 || key_at >= batched->request.count) return false;
    const struct session *session = connection_session(batched->connection);
    hint->keys = session->keys;
    hint->db = session->db;
    hint->key = argv[key_at];
    return true;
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

    read_clocks(executor);
    for (size_t i = 0; i < count; i++) {
        const struct batched *batched = &batch->requests[i];
        if (LIKELY(connection_can_run(batched->connection)))
            dispatch(executor, batched, arguments + batched->request.first, hint_of[i]);
    }
}
