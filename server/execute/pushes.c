#include "server/execute/internal.h"

#define LEAST_BACKLOG_TO_DROP (1 * MIB)

static bool is_being_answered(const struct session *session) {
    return session == session->executor->caller || session == session->executor->busy_caller;
}

/* One command can push a great deal to many clients before maxmemory-clients gets to act. */
static bool is_too_much(const struct executor *executor, const struct buffer *backlog) {
    size_t limit = settings_limit_for_clients(executor->settings);
    return limit > 0 && executor->pushes.unsettled_bytes > limit && backlog->length > LEAST_BACKLOG_TO_DROP;
}

/* A transaction can change the protocol after a push has been written for the old one. A subscriber would
 * expect it still, and is closed so that it knows of the gap. */
static void drop_if_outdated(struct reply *deferred, const struct session *session) {
    if (deferred->resp3 == session->reply->resp3 || deferred->bytes.length == 0) return;
    if (pubsub_has_any(session))
        deferred->bytes.failed = true;
    else if (!deferred->bytes.failed)
        buffer_rewind(&deferred->bytes, 0);
}

struct reply *push_begin(struct session *session, size_t bytes) {
    struct pushes *pushes = &session->executor->pushes;
    struct push_queue *queue = &session->push_queue;
    if (connection_is_closing(session->connection)) return NULL;
    if (!pushes_are_unsettled(queue)) list_append(&pushes->unsettled, &queue->link);
    pushes->are_due = true;

    struct reply *out = session->output;
    if (is_being_answered(session) || queue->deferred.bytes.length > 0) {
        drop_if_outdated(&queue->deferred, session);
        queue->deferred.bytes.limit = out->bytes.limit;
        out = &queue->deferred;
    }
    if (!session->is_spared) {
        if (is_too_much(session->executor, &out->bytes)) out->bytes.failed = true; /* so settling closes it */
        queue->unsettled_bytes += bytes;
        pushes->unsettled_bytes += bytes;
    }
    if (out->bytes.failed) return NULL;
    holds_note_unpaired_output(&session->holds);
    out->resp3 = session->reply->resp3;
    return out;
}

void pushes_settle_one(struct session *session) {
    struct buffer *deferred = &session->push_queue.deferred.bytes, *output = &session->output->bytes;
    if (!pushes_are_unsettled(&session->push_queue)) return;
    drop_if_outdated(&session->push_queue.deferred, session);
    if (deferred->length > 0) buffer_append(output, buffer_slice(deferred));
    if (deferred->failed) output->failed = true;
    holds_note_unpaired_output(&session->holds);
    pushes_forget(session);
    connection_push(session->connection);
}

void pushes_settle(struct executor *executor) {
    struct pushes *pushes = &executor->pushes;
    struct list due;
    list_move(&due, &pushes->unsettled);
    while (!list_is_empty(&due)) {
        struct session *session = CONTAINER_OF(due.next, struct session, push_queue.link);
        if (is_being_answered(session))
            list_append(&pushes->unsettled, list_pop(&due));
        else
            pushes_settle_one(session);
    }
    pushes->round++;
}

void pushes_forget(struct session *session) {
    session->executor->pushes.unsettled_bytes -= session->push_queue.unsettled_bytes;
    session->push_queue.unsettled_bytes = 0;
    list_remove(&session->push_queue.link);
    buffer_release(&session->push_queue.deferred.bytes);
}
