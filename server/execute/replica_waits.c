#include "server/execute/internal.h"
#include "server/observe/report.h"

#define UNBLOCKED \
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"

static int64_t count_for(const struct session *session) {
    return (int64_t)replication_count_at(session->executor->replication, session->replica_wait.offset);
}

static void reply_with_count(struct session *session) {
    reply_integer(session->reply, count_for(session));
}

void call_wait_for_replicas(struct call *call, int64_t count, int64_t timeout_ms) {
    struct session *session = call->session;
    session->replica_wait = (struct replica_wait){replication_offset(call->executor->replication), count};
    if (call->is_nested || count_for(session) >= count)
        reply_with_count(session);
    else if (wait_set_timeout(session, timeout_ms, reply_with_count))
        wait_begin(session, WAIT_FOR_REPLICAS);
    else
        call_out_of_memory(call);
}

void replica_waits_confirm_restore(struct session *session) {
    struct executor *executor = session->executor;
    session->replica_wait =
        (struct replica_wait){.offset = replication_offset(executor->replication), .is_for_restore = true};
    if (wait_set_timeout(session, executor->settings->repl_timeout * 1000, session_quit))
        wait_begin(session, WAIT_FOR_REPLICAS);
    else
        session_quit(session);
}

static bool is_over(const struct session *session) {
    const struct replica_wait *wait = &session->replica_wait;
    if (wait->is_for_restore) return replication_has_confirmed(session->executor->replication, wait->offset);
    return count_for(session) >= wait->count;
}

void replica_waits_review(struct executor *executor) {
    LIST_FOR_EACH (link, &executor->waiting[WAIT_FOR_REPLICAS]) {
        struct session *session = CONTAINER_OF(link, struct session, wait.link);
        if (!is_over(session)) continue;
        wait_end(session);
        if (session->replica_wait.is_for_restore)
            reply_ok(session->reply);
        else
            reply_with_count(session);
    }
}

static void unblock(struct executor *executor, enum wait_reason reason) {
    LIST_FOR_EACH (link, &executor->waiting[reason]) {
        struct session *session = CONTAINER_OF(link, struct session, wait.link);
        wait_end_with_error(session, UNBLOCKED);
        session_quit(session);
    }
}

void replica_waits_unblock_all(struct executor *executor) {
    unblock(executor, WAIT_FOR_ELEMENTS);
    unblock(executor, WAIT_FOR_REPLICAS);
}

/* No reply would be true: the writes are applied here, and may or may not survive a failover. */
void replica_waits_abandon_held(struct executor *executor) {
    uint64_t count = 0;
    LIST_FOR_EACH (link, &executor->holding) {
        struct session *session = CONTAINER_OF(link, struct session, holds.link);
        wait_cancel(session);
        holds_clear(&session->holds);
        connection_discard_held(session->connection);
        session_quit(session);
        count++;
    }
    if (count > 0)
        report_warning(executor->settings, "Closing %s, whose writes too few replicas have confirmed",
                       quantity(count, "client").text);
}
