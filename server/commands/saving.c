/* Redis's commands for saving and stopping. They all take the one kind of snapshot. */
#include "server/commands/families.h"
#include "server/commands/services.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"
#include "server/execute/wait.h"
#include "server/persist/persistence.h"
#include "server/persist/shutdown.h"

/* False after an error reply. */
static bool queue_checkpoint(struct call *call, enum checkpoint_purpose purpose, struct waiter *waiter) {
    struct error error;
    if (persistence_checkpoint(call_persistence(call), purpose, waiter, &error)) return true;
    call_error(call, "ERR %s", error.text);
    return false;
}

static void run_save(struct call *call) {
    if (queue_checkpoint(call, CHECKPOINT_PLAIN, call_waiter(call))) call_wait_for_job(call, "OK");
}

/* The reply waits for the instant, if that comes at once, so that no later write is in the snapshot. */
static void run_bgsave(struct call *call) {
    struct persistence_status status = persistence_status(call_persistence(call));
    if (call->argc > 2 || (call->argc == 2 && !slice_is(call->argv[1], "schedule"))) {
        call_error(call, SYNTAX_ERROR);
    } else if (status.has_checkpoint) {
        call_error(call, "ERR Background save already in progress");
    } else if (status.would_start_at_once && !call->is_nested) {
        if (queue_checkpoint(call, CHECKPOINT_IN_BACKGROUND, call_waiter(call)))
            call_wait_for_job(call, "Background saving started");
    } else if (queue_checkpoint(call, CHECKPOINT_PLAIN, NULL)) {
        reply_status(call->reply, "Background saving scheduled");
    }
}

static void run_bgrewriteaof(struct call *call) {
    if (persistence_status(call_persistence(call)).has_checkpoint)
        call_error(call, "ERR Background append only file rewriting already in progress");
    else if (queue_checkpoint(call, CHECKPOINT_PLAIN, NULL))
        reply_status(call->reply, "Background append only file rewriting started");
}

static void run_lastsave(struct call *call) {
    reply_integer(call->reply, persistence_status(call_persistence(call)).last_checkpoint_ms / 1000);
}

static bool parse_shutdown_options(const struct call *call, struct shutdown_options *options) {
    *options = (struct shutdown_options){.saving = SAVE_IF_NEEDED};
    for (size_t i = 1; i < call->argc; i++) {
        struct slice word = call->argv[i];
        if (slice_is(word, "nosave") && options->saving != SAVE_ALWAYS)
            options->saving = SAVE_NEVER;
        else if (slice_is(word, "save") && options->saving != SAVE_NEVER)
            options->saving = SAVE_ALWAYS;
        else if (slice_is(word, "force"))
            options->force = true;
        else if (slice_is(word, "now"))
            options->now = true;
        else
            return false;
    }
    return true;
}

static void shut_down(struct call *call, struct shutdown_options options) {
    struct error error;
    if (shutdown_begin(call_persistence(call), options, call_waiter(call), &error))
        call_wait_for_job(call, NULL); /* only a failure gets a reply */
    else
        call_error(call, "ERR %s", error.text);
}

static void abort_shutdown(struct call *call) {
    if (!shutdown_has_begun(call_persistence(call)))
        call_error(call, "ERR No shutdown in progress.");
    else if (shutdown_abort(call_persistence(call)))
        reply_ok(call->reply);
    else
        call_error(call, "ERR The last save cannot be aborted.");
}

static void run_shutdown(struct call *call) {
    const struct services *services = call_services(call);
    struct shutdown_options options;
    if (call->argc == 2 && slice_is(call->argv[1], "abort"))
        abort_shutdown(call);
    else if (!parse_shutdown_options(call, &options))
        call_error(call, SYNTAX_ERROR);
    else if (!executor_is_busy(call->executor))
        shut_down(call, options);
    else if (options.saving == SAVE_NEVER)
        services->exit_abruptly(services->context);
    else
        call_error(call, SCRIPT_IS_BUSY);
}

enum { ADMIN = COMMAND_ADMIN | COMMAND_NO_SCRIPT, JOB = ADMIN | COMMAND_STARTS_JOB };

const struct command saving_commands[] = {
    {"save", 1, JOB | COMMAND_NO_MULTI, NO_KEYS, run_save, "", "The same as SNAPSHOT."},
    {"bgsave", -1, JOB, NO_KEYS, run_bgsave, "[SCHEDULE]", "Starts SNAPSHOT without waiting for it."},
    {"bgrewriteaof", 1, JOB, NO_KEYS, run_bgrewriteaof, "",
     "Like BGSAVE, since a snapshot replaces the log."},
    {"lastsave", 1, COMMAND_FAST, NO_KEYS, run_lastsave, "", "Returns when dump.fks was last saved.",
     .categories = CATEGORY_ADMIN | CATEGORY_DANGEROUS},
    {"shutdown", -1, ADMIN | COMMAND_NO_MULTI | COMMAND_WHILE_BUSY, NO_KEYS, run_shutdown,
     "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves if need be, and stops the server."},
    {0},
};
