/* Redis's commands for saving and stopping. They all take the one kind of snapshot. */
#include "server/execute/call.h"

static struct job *queue_dump(struct call *call, struct client *waiter) {
    struct error error;
    struct job *job = save_dump(call->server, waiter, &error);
    if (!job) call_error(call, "ERR %s", error.text);
    return job;
}

static void run_save(struct call *call) {
    queue_dump(call, call->client);
}

/* The reply waits for the instant, which comes at once, so that no later write is in the snapshot. */
static void run_bgsave(struct call *call) {
    const struct jobs *jobs = &call->server->persistence.jobs;
    bool is_idle = jobs->queued_count == 0 && (!jobs->running || jobs->running->kind == JOB_SEPARATE);
    if (call->argc > 2 || (call->argc == 2 && !slice_is(call->argv[1], "schedule"))) {
        call_error(call, SYNTAX_ERROR);
    } else if (jobs_include(jobs, JOB_DUMP)) {
        call_error(call, "ERR Background save already in progress");
    } else if (is_idle && !call->is_nested) {
        struct job *job = queue_dump(call, call->client);
        if (job) job->replies_at_instant = true;
    } else if (queue_dump(call, NULL)) {
        reply_status(call->reply, "Background saving scheduled");
    }
}

static void run_bgrewriteaof(struct call *call) {
    if (jobs_include(&call->server->persistence.jobs, JOB_DUMP))
        call_error(call, "ERR Background append only file rewriting already in progress");
    else if (queue_dump(call, NULL))
        reply_status(call->reply, "Background append only file rewriting started");
}

static void run_lastsave(struct call *call) {
    reply_integer(call->reply, call->server->persistence.last_save_ms / 1000);
}

static void run_shutdown(struct call *call) {
    struct shutdown_options options = {0};
    bool aborts = false, sound = true;
    for (size_t i = 1; i < call->argc; i++) {
        struct slice word = call->argv[i];
        if (slice_is(word, "nosave"))
            options.no_save = true;
        else if (slice_is(word, "save"))
            options.save = true;
        else if (slice_is(word, "force"))
            options.force = true;
        else if (slice_is(word, "abort"))
            aborts = true;
        else
            sound &= slice_is(word, "now"); /* there are no replicas to wait for */
    }
    if (!sound || (options.save && options.no_save) || (aborts && call->argc > 2))
        call_error(call, SYNTAX_ERROR);
    else if (aborts)
        call_error(call, call->server->shutting_down ? "ERR The last save cannot be aborted."
                                                     : "ERR No shutdown in progress.");
    else if (!call->server->script_is_busy)
        shutdown_begin(call->server, call->client, options);
    else if (options.no_save)
        shutdown_abruptly(call->server);
    else
        call_error(call, SCRIPT_IS_BUSY);
}

enum { ADMIN = COMMAND_ADMIN | COMMAND_NO_SCRIPT, JOB = ADMIN | COMMAND_STARTS_JOB };

const struct command saving_commands[] = {
    {"save", 1, JOB | COMMAND_NO_MULTI, NO_KEYS, run_save, "", "The same as SNAPSHOT."},
    {"bgsave", -1, JOB, NO_KEYS, run_bgsave, "[SCHEDULE]", "Starts SNAPSHOT without waiting for it."},
    {"bgrewriteaof", 1, JOB, NO_KEYS, run_bgrewriteaof, "",
     "Like BGSAVE, since a snapshot replaces the log."},
    {"lastsave", 1, COMMAND_FAST, NO_KEYS, run_lastsave, "", "Returns when dump.fks was last saved."},
    {"shutdown", -1, ADMIN | COMMAND_NO_MULTI | COMMAND_WHILE_BUSY, NO_KEYS, run_shutdown,
     "[NOSAVE|SAVE] [NOW] [FORCE]", "Saves if need be, and stops the server."},
    {0},
};
