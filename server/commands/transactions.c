/* MULTI, EXEC and WATCH. A queued command is stored as its header, its arguments' lengths, and then their
 * bytes. */
#include "server/commands/transactions.h"

#include <stdlib.h>

#include "server/execute/dispatch.h"

struct queued {
    struct command_entry *command;
    size_t argc;
};

static void append_object(struct buffer *queue, const void *object, size_t size) {
    buffer_append(queue, (struct slice){object, size});
}

void transaction_queue(struct call *call) {
    struct transaction *transaction = &call->client->transaction;
    struct buffer *queue = &transaction->queue;
    append_object(queue, &(struct queued){call->command, call->argc}, sizeof(struct queued));
    for (size_t i = 0; i < call->argc; i++) append_object(queue, &call->argv[i].length, sizeof(size_t));
    for (size_t i = 0; i < call->argc; i++) buffer_append(queue, call->argv[i]);
    if (queue->failed) {
        buffer_release(queue);
        transaction->was_refused = true;
        call_out_of_memory(call);
        return;
    }
    transaction->count++;
    transaction->most_arguments = MAX(transaction->most_arguments, call->argc);
    transaction->command_flags |= call->command->spec->flags;
    reply_status(call->reply, "QUEUED");
}

static void run_queued(struct client *client, const char *at, size_t count, struct slice *argv) {
    for (; count > 0; count--) {
        struct queued queued;
        memcpy(&queued, at, sizeof queued);
        const char *lengths = at + sizeof queued;
        at = lengths + queued.argc * sizeof(size_t);
        for (size_t i = 0; i < queued.argc; at += argv[i++].length) {
            argv[i].data = at;
            memcpy(&argv[i].length, lengths + i * sizeof(size_t), sizeof(size_t));
        }
        /* Every command runs, even once the replies have no more room. */
        bool replies_are_lost = client->reply.bytes.failed;
        client->reply.bytes.failed = false;
        struct call call = call_for(client, queued.command, argv, queued.argc);
        dispatch_nested(&call);
        client->reply.bytes.failed |= replies_are_lost;
    }
}

/* A key that has expired may still be in place, and so have tripped no one. */
static bool watched_keys_are_unchanged(struct client *client) {
    LIST_FOR_EACH (link, &client->watches.interests) {
        const struct interest *watch = CONTAINER_OF(link, struct interest, holder_link);
        struct entry entry;
        if (watch->existed && keyspace_peek(client->server->keys, watch->db, watch->topic->name, &entry,
                                            NULL) == STATUS_MISSING)
            return false;
    }
    return !client->transaction.watch_tripped;
}

void run_exec(struct call *call) {
    struct client *client = call->client;
    struct transaction *transaction = &client->transaction;
    if (!transaction->is_open) {
        call_error(call, "ERR EXEC without MULTI");
        return;
    }
    struct slice *argv = calloc(transaction->most_arguments + 1, sizeof *argv);
    if (transaction->was_refused) {
        call_error(call, "EXECABORT Transaction discarded because of previous errors.");
    } else if (!watched_keys_are_unchanged(client)) {
        reply_null_array(call->reply);
    } else if (!argv) {
        call_out_of_memory(call);
    } else {
        reply_array(call->reply, transaction->count);
        run_queued(client, transaction->queue.data, transaction->count, argv);
    }
    free(argv);
    client_end_transaction(client);
}

static void run_multi(struct call *call) {
    if (call->client->transaction.is_open)
        call_error(call, "ERR MULTI calls can not be nested");
    else
        reply_ok(call->reply);
    call->client->transaction.is_open = true;
}

static void run_discard(struct call *call) {
    if (!call->client->transaction.is_open) {
        call_error(call, "ERR DISCARD without MULTI");
        return;
    }
    client_end_transaction(call->client);
    reply_ok(call->reply);
}

static void run_watch(struct call *call) {
    struct client *client = call->client;
    if (client->transaction.is_open) call_error(call, "ERR WATCH inside MULTI is not allowed");
    for (size_t i = 1; i < call->argc && !call->failed; i++) {
        struct entry entry;
        /* A key that has expired goes now, unwatched. */
        bool exists = keyspace_peek(call->server->keys, call->db, call->argv[i], &entry, NULL) == STATUS_OK;
        struct interest *watch =
            interests_add(&call->server->watches, &client->watches, client, call->argv[i], call->db);
        if (watch) {
            watch->existed |= exists;
            continue;
        }
        client->transaction.watch_tripped = true;
        call_out_of_memory(call);
    }
    if (!call->failed) reply_ok(call->reply);
}

static void run_unwatch(struct call *call) {
    interests_clear(&call->server->watches, &call->client->watches);
    call->client->transaction.watch_tripped = false;
    reply_ok(call->reply);
}

enum { QUICK = COMMAND_NO_SCRIPT | COMMAND_FAST | COMMAND_WHILE_BUSY };

const struct command transaction_commands[] = {
    {"multi", 1, QUICK | COMMAND_NOT_QUEUED, NO_KEYS, run_multi, "", "Starts queueing commands."},
    {"exec", 1, COMMAND_NO_SCRIPT | COMMAND_NOT_QUEUED | COMMAND_MAY_RUN_SCRIPT, NO_KEYS, run_exec, "",
     "Runs the queued commands as one."},
    {"discard", 1, QUICK | COMMAND_NOT_QUEUED, NO_KEYS, run_discard, "", "Drops the queued commands."},
    {"watch", -2, QUICK | COMMAND_NOT_QUEUED, ALL_KEYS, run_watch, "key [key ...]",
     "Makes the next EXEC depend on keys staying unchanged."},
    {"unwatch", 1, QUICK, NO_KEYS, run_unwatch, "", "Forgets the watched keys."},
    {0},
};
