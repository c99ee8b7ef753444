#include "server/execute/dispatch.h"

#include "server/commands/monitor.h"
#include "server/commands/transactions.h"
#include "server/execute/memory.h"

void dispatch_prepare(struct server *server) {
    /* A script sees one instant. */
    if (LIKELY(!server->script_is_busy)) keyspace_set_time(server->keys, wall_ms());
    server->command_cycles = stopwatch_cycles();
}

static NEVER_INLINE void review_slow_command(struct call *call, uint64_t cycles) {
    struct server *server = call->server;
    int64_t duration_us = stopwatch_us(&server->stopwatch, cycles),
            threshold_us = server->settings.slowlog_log_slower_than;
    /* As in Redis, a transaction's commands are logged one by one, and a script as a whole. */
    if (threshold_us >= 0 && duration_us >= threshold_us && call->client->fd >= 0 &&
        !is_exec(call->command->spec))
        slowlog_add(&server->slowlog, call, duration_us);
    if (!call->is_nested) dispatch_prepare(server);
}

/* Each claim is larger than the last that was granted, so this ends. */
static NEVER_INLINE void run_with_more_room(struct call *call) {
    while (call->needs_room) {
        call->failed = call->needs_room = false;
        if (memory_grant_claim(call->server, call->is_nested))
            call->command->spec->run(call);
        else
            call_error(call, OVER_MAXMEMORY);
    }
}

/* One reading of the clock ends a command and begins the next. */
static ALWAYS_INLINE void execute(struct call *call) {
    struct server *server = call->server;
    struct command_entry *command = call->command;
    uint64_t began = server->command_cycles;
    bool is_monitored = UNLIKELY(!list_is_empty(&server->monitors));
    /* A script is shown before its commands. */
    bool shown_first = command->spec->flags & COMMAND_COUNTS_ITS_KEYS;
    if (is_monitored && shown_first) monitors_feed(call);
    command->spec->run(call);
    if (UNLIKELY(call->needs_room)) run_with_more_room(call);
    if (is_monitored && !shown_first) monitors_feed(call);

    server->command_cycles = stopwatch_cycles();
    uint64_t cycles = server->command_cycles > began ? server->command_cycles - began : 0;
    call->client->cycles_left -= (int64_t)cycles;
    command->stats.calls++;
    command->stats.cycles += cycles;
    command->stats.failed += call->failed;
    server->stats.commands++;
    if (UNLIKELY(cycles >= server->slow_cycles)) review_slow_command(call, cycles);
}

void dispatch_nested(struct call *call) {
    struct server *server = call->server;
    call->is_nested = true;
    if (call->command->spec->flags & COMMAND_WRITES) {
        if (keyspace_has_earned_upkeep(server->keys)) keyspace_keep_pace(server->keys);
        if (server->settings.maxmemory > 0) memory_admit_nested(server);
    }
    server->command_cycles = stopwatch_cycles();
    execute(call);
}

/* A web page can make a browser send one, with commands in its body. */
static bool looks_like_http(const struct slice *argv, size_t argc) {
    return slice_is(argv[0], "post") || slice_is(argv[0], "host:") ||
           (argc == 3 && slice_starts_with(argv[2], SLICE("HTTP/1.")));
}

static void word_unknown_command(const struct call *call, struct error *refusal) {
    enum { SHOWN = 128 };
    const struct slice *argv = call->argv;
    if (registry_find(&call->server->registry, argv, 1)) {
        error_set(refusal, 0, "ERR unknown subcommand '%.*s'. Try %s HELP.", SLICE_ARGS(argv[1], SHOWN),
                  upper_case_name(argv[0]).text);
        return;
    }
    char shown[SHOWN + 4] = "";
    for (size_t i = 1, used = 0; i < call->argc && used < SHOWN; i++)
        used +=
            (size_t)snprintf(shown + used, sizeof shown - used, "'%.*s' ", SLICE_ARGS(argv[i], SHOWN - used));
    /* Not error_set: clients match on this text, so it keeps every byte that Redis keeps. */
    snprintf(refusal->text, sizeof refusal->text, "ERR unknown command '%.*s', with args beginning with: %s",
             SLICE_ARGS(argv[0], SHOWN), shown);
}

static void refuse(struct call *call, const struct error *refusal) {
    struct client *client = call->client;
    if (call->command) call->command->stats.rejected++;
    if (call->command && is_exec(call->command->spec)) {
        client_end_transaction(client);
        const char *reason =
            refusal->text + (slice_starts_with(slice_of(refusal->text), SLICE("ERR ")) ? 4 : 0);
        call_error(call, "EXECABORT Transaction discarded because of: %s", reason);
    } else {
        client->transaction.was_refused |= client->transaction.is_open;
        call_error(call, "%s", refusal->text);
    }
}

static NEVER_INLINE void refuse_malformed(struct call *call) {
    struct error refusal;
    if (looks_like_http(call->argv, call->argc)) {
        client_close_for(call->client,
                         "it sent an HTTP request, which may be a cross-protocol attack from a web page");
        return;
    }
    if (call->command)
        error_set(&refusal, 0, "ERR wrong number of arguments for '%s' command", call->command->name);
    else
        word_unknown_command(call, &refusal);
    if (!call->command) missing_note(call->server, call->argv, call->argc);
    refuse(call, &refusal);
}

static bool session_allows(const struct call *call, struct error *refusal) {
    const struct client *client = call->client;
    unsigned flags = call->command->spec->flags;
    /* Ahead of the password, so that a health check can tell without one. */
    if (UNLIKELY(call->server->loading != NULL) && !command_runs_while_loading(call->command->spec))
        return fail(refusal, IS_LOADING);
    if (client_needs_auth(client) && !(flags & COMMAND_BEFORE_AUTH))
        return fail(refusal, "NOAUTH Authentication required.");
    if (UNLIKELY(client->transaction.is_open) && (flags & COMMAND_NO_MULTI))
        return fail(refusal, "ERR Command not allowed inside a transaction");
    if (UNLIKELY(client_subscriptions(client) > 0) && !client->reply.resp3 &&
        !(flags & COMMAND_WHILE_SUBSCRIBED))
        return fail(refusal,
                    "ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "
                    "are allowed in this context",
                    call->command->name);
    if (UNLIKELY(call->server->script_is_busy) && !(flags & COMMAND_WHILE_BUSY))
        return fail(refusal, SCRIPT_IS_BUSY);
    if (UNLIKELY(flags & COMMAND_STARTS_JOB) && call->server->shutting_down)
        return fail(refusal, "ERR the server is shutting down");
    return true;
}

static enum growth growth_of(const struct call *call, unsigned flags) {
    if (!(flags & COMMAND_GROWS)) return GROWTH_NONE;
    return is_exec(call->command->spec) ? GROWTH_AT_ONCE : GROWTH_LIKELY;
}

/* `flags` include COMMAND_WRITES or COMMAND_MAY_WRITE. A script's writes are checked as it makes them. */
static bool data_allows(struct call *call, unsigned flags, size_t bytes, struct error *refusal) {
    struct server *server = call->server;
    if (UNLIKELY(call->keys != server->keys))
        return !(flags & COMMAND_WRITES) || fail(refusal, READ_ONLY_VIEW);
    if (UNLIKELY(server->settings.maxmemory > 0)) {
        bool has_room = memory_admit(server, bytes, growth_of(call, flags));
        server->command_cycles = stopwatch_cycles();
        /* A log that takes no evictions is the real cause. */
        if (!has_room && (flags & COMMAND_GROWS))
            return persistence_accepts_write(server, 0, refusal) && fail(refusal, OVER_MAXMEMORY);
    }
    return !(flags & COMMAND_WRITES) || persistence_accepts_write(server, bytes, refusal);
}

/* A reply that found no room is replaced by an error, unless part has left or a configured limit was hit. */
static NEVER_INLINE void replace_lost_reply(struct call *call, size_t mark) {
    if (call->client->sent > mark || client_output_limit(call->client)->hard_bytes > 0) {
        client_check_limits(call->client);
        return;
    }
    buffer_rewind(&call->reply->bytes, mark);
    call_error(call, "OOM not enough memory for the reply");
}

static void hold_replies(struct client *client, size_t mark, uint64_t ticket) {
    if (!client->unconfirmed.ticket)
        client->unconfirmed = (struct unconfirmed){
            .start = mark, .keys = client->keys, .db = client->db, .resp3 = client->reply.resp3};
    client->unconfirmed.ticket = ticket;
}

static NEVER_INLINE void hold_reply_until_saved(struct client *client, size_t mark) {
    struct server *server = client->server;
    struct error error;
    server->persistence.flush_needs_save = false;
    journal_end_unit(&server->persistence.journal);
    hold_replies(client, mark, TICKET_FOR_SNAPSHOT);
    client->unconfirmed.count++;
    persistence_cancel_unawaited_dump(&server->persistence); /* which would save the flushed keys */
    struct job *job = save_dump(server, client, &error);
    if (job)
        job->confirms_replies = true;
    else
        client_confirm_after_save(client, &error);
}

/* A write that changed nothing waits too: its reply may rest on another client's that is not yet safe. */
static inline void hold_reply_until_safe(struct client *client, size_t mark, bool is_write) {
    struct persistence *persistence = &client->server->persistence;
    if (is_write && UNLIKELY(persistence->flush_needs_save)) {
        hold_reply_until_saved(client, mark);
        return;
    }
    uint64_t ticket = is_write ? journal_latest_unsafe_ticket(&persistence->journal) : 0;
    if (ticket) {
        journal_end_unit(&persistence->journal);
        hold_replies(client, mark, ticket);
    }
    client->unconfirmed.count += client->wait != WAIT_FOR_JOB;
}

enum admission { ADMITTED, ANSWERED, POSTPONED };

/* Every check, in Redis's order. *flags become those of all that the request will run. */
static NEVER_INLINE enum admission admit(struct call *call, size_t request_bytes, unsigned *flags) {
    struct client *client = call->client;
    if (!call->command || !command_accepts_count(call->command->spec, call->argc)) {
        refuse_malformed(call);
        return ANSWERED;
    }
    *flags = call->command->spec->flags;
    bool is_queued = client->transaction.is_open && !(*flags & COMMAND_NOT_QUEUED);
    if (client->transaction.is_open && is_exec(call->command->spec)) {
        *flags |= client->transaction.command_flags;
        request_bytes += client->transaction.queue.length;
    }
    struct error refusal;
    bool allowed = session_allows(call, &refusal);
    if (allowed && (*flags & (COMMAND_WRITES | COMMAND_MAY_WRITE))) {
        if (persistence_holds_writes(call->server)) return POSTPONED;
        allowed = data_allows(call, *flags, request_bytes, &refusal);
    }
    if (allowed && !is_queued) return ADMITTED;
    if (allowed)
        transaction_queue(call);
    else
        refuse(call, &refusal);
    return ANSWERED;
}

/* Whether admit would have nothing to say, as for nearly every request. */
static ALWAYS_INLINE bool is_plainly_admitted(const struct call *call, size_t request_bytes) {
    const struct client *client = call->client;
    const struct server *server = call->server;
    if (!call->command || !command_accepts_count(call->command->spec, call->argc) ||
        !client->is_authenticated || client->transaction.is_open || client_subscriptions(client) > 0 ||
        server->script_is_busy || server->loading)
        return false;
    return !(call->command->spec->flags & (COMMAND_WRITES | COMMAND_MAY_WRITE | COMMAND_STARTS_JOB)) ||
           (call->keys == server->keys && server->settings.maxmemory == 0 && !server->shutting_down &&
            persistence_is_untroubled(&server->persistence, request_bytes));
}

bool dispatch(struct client *client, struct command_entry *command, const struct slice *argv, size_t argc,
              size_t request_bytes, const struct key_hint *hint) {
    struct call call = call_for(client, command, argv, argc);
    size_t mark = call_mark(&call);
    unsigned flags = command ? command->spec->flags : 0;
    client->last_command = command;
    enum admission admission =
        LIKELY(is_plainly_admitted(&call, request_bytes)) ? ADMITTED : admit(&call, request_bytes, &flags);
    if (LIKELY(admission == ADMITTED)) {
        call.keys->hint = hint;
        execute(&call);
        client->server->keys->hint = client->keys->hint = NULL;
    } else if (admission == POSTPONED) {
        client_wait(client, WAIT_FOR_WRITES);
        return false;
    }
    if (UNLIKELY(!call_reply_fits(&call))) replace_lost_reply(&call, mark);
    hold_reply_until_safe(client, mark,
                          admission == ADMITTED && (flags & (COMMAND_WRITES | COMMAND_MAY_WRITE)));
    return true;
}
