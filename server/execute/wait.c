#include "common/clock.h"
#include "server/execute/internal.h"

static void on_job_end(struct waiter *waiter, const struct outcome *outcome);

void wait_init(struct wait *wait) {
    *wait = (struct wait){.reason = WAIT_FOR_NOTHING, .waiter.notify = on_job_end};
    list_init(&wait->link);
}

static void stop_waiting(struct session *session) {
    session->wait.reason = WAIT_FOR_NOTHING;
    list_remove(&session->wait.link);
    timeouts_remove(&session->executor->timeouts, &session->wait.timeout);
    blocking_forget(session);
}

void wait_cancel(struct session *session) {
    stop_waiting(session);
    cold_cancel(session);
    waiter_detach(&session->wait.waiter);
}

/* A blocking command must never hand an element to a client that has gone, whatever it waited for. */
static bool ends_with_its_peer(const struct session *session) {
    const struct command_entry *command = session->last_command;
    return command && (command->spec->flags & COMMAND_MAY_BLOCK) && !transaction_is_open(session);
}

NEVER_INLINE void wait_begin(struct session *session, enum wait_reason reason) {
    assert(session->connection && session->wait.reason == WAIT_FOR_NOTHING);
    if (!session_is_open(session)) { /* it was closed while its command ran */
        wait_cancel(session);
        return;
    }
    session->wait.reason = reason;
    list_append(&session->executor->waiting[reason], &session->wait.link);
    if (ends_with_its_peer(session))
        connection_park(session->connection);
    else
        connection_pause(session->connection);
}

void wait_end(struct session *session) {
    assert(session->wait.reason != WAIT_FOR_NOTHING);
    bool will_run = !wait_owes_reply(&session->wait);
    bool has_gone = will_run && ends_with_its_peer(session) && !connection_is_attended(session->connection);
    stop_waiting(session);
    if (has_gone)
        session_quit(session);
    else
        connection_resume(session->connection);
}

void wait_end_with_error(struct session *session, const char *error) {
    assert(wait_owes_reply(&session->wait));
    wait_end(session);
    reply_line(session->reply, '-', slice_of(error));
    stats_count_error(session->executor->stats, slice_of(error));
}

void wait_end_all(struct executor *executor, enum wait_reason reason) {
    LIST_FOR_EACH (link, &executor->waiting[reason]) wait_end(CONTAINER_OF(link, struct session, wait.link));
}

/* Timeouts. */

bool wait_set_timeout(struct session *session, int64_t ms, void (*on_timeout)(struct session *session)) {
    session->wait.on_timeout = on_timeout;
    if (ms == 0) return true;
    return timeouts_add(&session->executor->timeouts, &session->wait.timeout,
                        monotonic_us() + MIN(ms, LONGEST_WAIT_MS) * 1000);
}

void wait_time_out(struct session *session) {
    wait_end(session);
    session->wait.on_timeout(session);
}

int64_t wait_end_overdue(struct executor *executor) {
    struct timeout *soonest = timeouts_soonest(&executor->timeouts);
    if (!soonest) return -1;
    int64_t now_us = monotonic_us();
    for (; soonest && soonest->due_us <= now_us; soonest = timeouts_soonest(&executor->timeouts))
        wait_time_out(CONTAINER_OF(soonest, struct session, wait.timeout));
    return soonest ? (soonest->due_us - now_us + 999) / 1000 : -1;
}

/* Jobs. */

struct waiter *call_waiter(struct call *call) {
    assert(!call->is_nested);
    return &call->session->wait.waiter;
}

void call_wait_for_job(struct call *call, const char *success_status) {
    assert(call->session->wait.waiter.slot);
    call->session->wait.success_status = success_status;
    wait_begin(call->session, WAIT_FOR_JOB);
}

static void reply_for_job(struct session *session, const struct outcome *outcome) {
    if (outcome->failure) {
        struct error line;
        error_set(&line, 0, "ERR %s", outcome->failure->text);
        reply_line(session->reply, '-', slice_of(line.text));
        stats_count_error(session->executor->stats, slice_of(line.text));
    } else if (outcome->fd >= 0) {
        reply_header(session->output, '$', (int64_t)outcome->size); /* a file cannot be muted */
        connection_send_file(session->connection, outcome->fd, outcome->size);
    } else if (session->wait.success_status) {
        reply_status(session->reply, session->wait.success_status);
    }
}

static void decide_flush(struct session *session, const struct error *failure) {
    struct error refusal;
    if (!failure && session->executor->settings->min_sync_replicas > 0) {
        holds_wait_for_stream(session);
        return;
    }
    if (failure)
        error_set(&refusal, 0, "MISCONF The keys are flushed, but a restart may bring them back: %s",
                  failure->text);
    holds_decide(session, COMMIT_AT_CHECKPOINT, failure ? &refusal : NULL);
}

static bool needs_replicas(const struct session *session, const struct outcome *outcome) {
    return !outcome->failure && (session->last_command->spec->flags & COMMAND_REPLACES_DATA) &&
           session->executor->settings->min_sync_replicas > 0;
}

static void on_job_end(struct waiter *waiter, const struct outcome *outcome) {
    struct session *session = CONTAINER_OF(waiter, struct session, wait.waiter);
    enum wait_reason reason = session->wait.reason;
    wait_end(session);
    if (reason == WAIT_FOR_CHECKPOINT)
        decide_flush(session, outcome->failure);
    else if (needs_replicas(session, outcome))
        replica_waits_confirm_restore(session);
    else
        reply_for_job(session, outcome);
}

NEVER_INLINE void wait_for_checkpoint(struct session *session) {
    struct error error;
    if (persistence_checkpoint(session->executor->persistence, CHECKPOINT_FOR_FLUSH, &session->wait.waiter,
                               &error))
        wait_begin(session, WAIT_FOR_CHECKPOINT);
    else
        decide_flush(session, &error);
}
