/* EVAL and SCRIPT: their arguments. server/script/ does the rest. */
#include "server/commands/families.h"
#include "server/commands/services.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"
#include "server/script/scripts.h"

static struct scripts *scripts_for(const struct call *call) {
    return call_services(call)->scripts;
}

/* False after an error reply. */
static bool check_scripting_is_on(struct call *call) {
    if (!call_settings(call)->scripting)
        call_error(call, "ERR scripting is turned off (see the 'scripting' setting)");
    return !call->failed;
}

static void evaluate(struct call *call, bool by_digest) {
    int64_t key_count;
    if (by_digest && call->argv[1].length != SCRIPT_DIGEST_LENGTH) call_error(call, NO_SUCH_SCRIPT);
    if (call->failed || !call_parse_integer(call, call->argv[2], &key_count)) return;
    if (key_count > (int64_t)call->argc - 3)
        call_error(call, "ERR Number of keys can't be greater than number of args");
    else if (key_count < 0)
        call_error(call, "ERR Number of keys can't be negative");
    else if (check_scripting_is_on(call))
        scripts_run(scripts_for(call), call, by_digest, (size_t)key_count);
}

static void run_eval(struct call *call) {
    evaluate(call, false);
}

static void run_evalsha(struct call *call) {
    evaluate(call, true);
}

static void run_load(struct call *call) {
    if (check_scripting_is_on(call)) scripts_load(scripts_for(call), call, call->argv[2]);
}

static void run_exists(struct call *call) {
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++)
        reply_integer(call->reply, scripts_have(scripts_for(call), call->argv[i]));
}

static void run_flush(struct call *call) {
    if (call->argc > 3 ||
        (call->argc == 3 && !slice_is(call->argv[2], "sync") && !slice_is(call->argv[2], "async"))) {
        call_error(call, "ERR SCRIPT FLUSH only support SYNC|ASYNC option");
        return;
    }
    scripts_flush(scripts_for(call));
    reply_ok(call->reply);
}

static void run_kill(struct call *call) {
    if (!executor_is_busy(call->executor))
        call_error(call, "NOTBUSY No scripts in execution right now.");
    else if (scripts_kill(scripts_for(call)))
        reply_ok(call->reply);
    else
        call_error(call, "UNKILLABLE Sorry the script already executed write commands against the dataset. "
                         "You can either wait the script termination or "
                         "kill the server in a hard way using the SHUTDOWN NOSAVE command.");
}

enum {
    MANAGE = COMMAND_NO_SCRIPT | COMMAND_NOT_WHILE_LOADING,
    RUN = COMMAND_NO_SCRIPT | COMMAND_MAY_RUN_SCRIPT | COMMAND_RUNS_ONCE
};

static const struct command subcommands[] = {
    {"load", 3, MANAGE, NO_KEYS, run_load, "script", "Compiles a script for EVALSHA, and returns its SHA-1."},
    {"exists", -3, MANAGE, NO_KEYS, run_exists, "sha1 [sha1 ...]", "Says which scripts are in the cache."},
    {"flush", -2, MANAGE, NO_KEYS, run_flush, "[ASYNC|SYNC]", "Empties the cache."},
    {"kill", 2, MANAGE | COMMAND_WHILE_BUSY, NO_KEYS, run_kill, "",
     "Stops a busy script that has not written."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command script_commands[] = {
    {"eval", -3, RUN | COMMAND_MAY_WRITE, NO_KEYS, run_eval, "script numkeys [key ...] [arg ...]",
     "Runs a Lua script.", .key_count_at = 2, .use = TAKES_FROM_KEYS},
    {"evalsha", -3, RUN | COMMAND_MAY_WRITE, NO_KEYS, run_evalsha, "sha1 numkeys [key ...] [arg ...]",
     "Runs a script from the cache.", .key_count_at = 2, .use = TAKES_FROM_KEYS},
    {"eval_ro", -3, RUN | COMMAND_READS, NO_KEYS, run_eval, "script numkeys [key ...] [arg ...]",
     "Like EVAL, but the script cannot write.", .key_count_at = 2},
    {"evalsha_ro", -3, RUN | COMMAND_READS, NO_KEYS, run_evalsha, "sha1 numkeys [key ...] [arg ...]",
     "Like EVALSHA, but the script cannot write.", .key_count_at = 2},
    {"script", -2, 0, NO_KEYS, NULL, "", "Manages scripts.", subcommands},
    {0},
};
