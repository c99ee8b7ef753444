/* MULTI, EXEC and WATCH. */
#include "server/commands/families.h"
#include "server/execute/call.h"
#include "server/execute/cold.h"
#include "server/execute/executor.h"
#include "server/execute/transaction.h"
#include "server/execute/watch.h"

static void run_multi(struct call *call) {
    if (transaction_is_open(call->session)) {
        call_error(call, "ERR MULTI calls can not be nested");
        return;
    }
    transaction_begin(call->session);
    reply_ok(call->reply);
}

static void run_exec(struct call *call) {
    if (transaction_is_open(call->session))
        transaction_run(call);
    else
        call_error(call, "ERR EXEC without MULTI");
}

static void run_discard(struct call *call) {
    if (!transaction_is_open(call->session)) {
        call_error(call, "ERR DISCARD without MULTI");
        return;
    }
    transaction_end(call->session);
    reply_ok(call->reply);
}

static void run_watch(struct call *call) {
    if (transaction_is_open(call->session)) call_error(call, "ERR WATCH inside MULTI is not allowed");
    for (size_t i = 1; i < call->argc && !call->failed; i++)
        if (!watch_add(call->session, call->argv[i])) call_out_of_memory(call);
    if (!call->failed) reply_ok(call->reply);
}

/* Always the live data, even under a view. */
static void probe_watch(struct call *call) {
    call->keys = executor_keys(call->executor);
    call_probe_keys(call, false);
}

static void run_unwatch(struct call *call) {
    watch_clear(call->session);
    reply_ok(call->reply);
}

enum { QUICK = COMMAND_NO_SCRIPT | COMMAND_FAST | COMMAND_WHILE_BUSY };

const struct command transaction_commands[] = {
    {"multi", 1, QUICK | COMMAND_NOT_QUEUED, NO_KEYS, run_multi, "", "Starts queueing commands."},
    {"exec", 1,
     COMMAND_NO_SCRIPT | COMMAND_NOT_QUEUED | COMMAND_MAY_RUN_SCRIPT | COMMAND_RUNS_TRANSACTION |
         COMMAND_RUNS_ONCE,
     NO_KEYS, run_exec, "", "Runs the queued commands as one."},
    {"discard", 1, QUICK | COMMAND_NOT_QUEUED, NO_KEYS, run_discard, "", "Drops the queued commands."},
    {"watch", -2, QUICK | COMMAND_NOT_QUEUED | COMMAND_RUNS_ONCE | COMMAND_WATCHES, ALL_KEYS, run_watch,
     "key [key ...]", "Makes the next EXEC depend on keys staying unchanged.", .probe = probe_watch,
     .use = MEASURES_KEYS},
    {"unwatch", 1, QUICK, NO_KEYS, run_unwatch, "", "Forgets the watched keys."},
    {0},
};
