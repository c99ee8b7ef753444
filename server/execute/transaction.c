/* A queued command is stored as its header, its arguments' lengths, and then their bytes. */
#include <stdlib.h>

#include "server/execute/dispatch.h"
#include "server/execute/internal.h"
#include "server/execute/refusal.h"
#include "server/execute/watch.h"

struct queued {
    struct command_entry *command;
    size_t argc;
};

static void change_state(struct transaction *transaction, enum transaction_state from,
                         enum transaction_state to) {
    assert(transaction->state == from);
    transaction->state = to;
}

bool transaction_is_open(const struct session *session) {
    return session->transaction.state != TRANSACTION_NONE;
}

void transaction_begin(struct session *session) {
    change_state(&session->transaction, TRANSACTION_NONE, TRANSACTION_OPEN);
}

void transaction_note_refusal(struct session *session) {
    if (session->transaction.state == TRANSACTION_OPEN)
        change_state(&session->transaction, TRANSACTION_OPEN, TRANSACTION_REFUSED);
}

void transaction_end(struct session *session) {
    buffer_release(&session->transaction.queue);
    session->transaction = (struct transaction){.state = TRANSACTION_NONE};
    watch_clear(session);
    session_update_terms(session);
}

void transaction_release_queue(struct session *session) {
    if (session->transaction.state == TRANSACTION_RUNNING) return; /* EXEC is reading it, and will end it */
    buffer_release(&session->transaction.queue);
    transaction_note_refusal(session);
}

static void append_object(struct buffer *queue, const void *object, size_t size) {
    buffer_append(queue, (struct slice){object, size});
}

NEVER_INLINE void transaction_queue(struct call *call) {
    struct transaction *transaction = &call->session->transaction;
    struct buffer *queue = &transaction->queue;
    assert(transaction->state == TRANSACTION_OPEN || transaction->state == TRANSACTION_REFUSED);
    append_object(queue, &(struct queued){call->command, call->argc}, sizeof(struct queued));
    for (size_t i = 0; i < call->argc; i++) append_object(queue, &call->argv[i].length, sizeof(size_t));
    for (size_t i = 0; i < call->argc; i++) buffer_append(queue, call->argv[i]);
    if (queue->failed) {
        buffer_release(queue);
        transaction_note_refusal(call->session);
        call_out_of_memory(call);
    } else {
        transaction->count++;
        transaction->most_arguments = MAX(transaction->most_arguments, call->argc);
        transaction->command_flags |= call->command->spec->flags;
        reply_status(call->reply, "QUEUED");
    }
    session_update_terms(call->session);
}

/* Fills `argv` from the queue at *at, and steps over the command. */
static struct queued take_queued(const char **at, struct slice *argv) {
    struct queued queued;
    memcpy(&queued, *at, sizeof queued);
    const char *lengths = *at + sizeof queued;
    *at = lengths + queued.argc * sizeof(size_t);
    for (size_t i = 0; i < queued.argc; i++) {
        argv[i].data = *at;
        memcpy(&argv[i].length, lengths + i * sizeof(size_t), sizeof(size_t));
        *at += argv[i].length;
    }
    return queued;
}

void transaction_probe(const struct call *exec, void (*probe)(struct call *call)) {
    struct session *session = exec->session;
    const struct transaction *transaction = &session->transaction;
    if (transaction->state != TRANSACTION_OPEN) return;
    watch_probe(session);
    struct slice *argv = calloc(transaction->most_arguments + 1, sizeof *argv);
    const char *at = transaction->queue.data;
    unsigned db = exec->db;
    for (size_t i = 0; argv && i < transaction->count; i++) {
        struct queued queued = take_queued(&at, argv);
        struct call call = call_for(session, queued.command, argv, queued.argc);
        call.db = db;
        probe(&call);
        db = call.db; /* which SELECT's probe changes */
    }
    free(argv);
}

static void run_queued(struct session *session, struct slice *argv) {
    struct transaction *transaction = &session->transaction;
    struct buffer *replies = &session->reply->bytes;
    const char *at = transaction->queue.data;
    change_state(transaction, TRANSACTION_OPEN, TRANSACTION_RUNNING);
    reply_array(session->reply, transaction->count);
    for (size_t i = 0; i < transaction->count; i++) {
        struct queued queued = take_queued(&at, argv);
        struct call call = call_for(session, queued.command, argv, queued.argc);
        /* Every command runs, even once the replies have no more room. */
        bool replies_are_lost = replies->failed;
        replies->failed = false;
        enum verdict verdict = admit_queued(&call);
        if (verdict_is_run(verdict))
            dispatch_nested(&call);
        else
            refuse_nested(&call, verdict);
        if (replies_are_lost) replies->failed = true;
    }
}

void transaction_run(struct call *exec) {
    struct session *session = exec->session;
    struct slice *argv = calloc(session->transaction.most_arguments + 1, sizeof *argv);
    if (session->transaction.state == TRANSACTION_REFUSED)
        call_error(exec, "EXECABORT Transaction discarded because of previous errors.");
    else if (watch_has_tripped(session))
        reply_null_array(exec->reply);
    else if (!argv)
        call_out_of_memory(exec);
    else
        run_queued(session, argv);
    free(argv);
    transaction_end(session);
}
