/* Short reports on the server: SLOWLOG, LATENCY, MODULE and TIME. */
#include "common/clock.h"
#include "server/commands/families.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"

static void run_slowlog_get(struct call *call) {
    int64_t count = 10;
    if (call->argc > 3)
        call_unknown_subcommand(call);
    else if (call->argc == 3 && (!parse_int64(call->argv[2], &count) || count < -1))
        call_error(call, "ERR count should be greater than or equal to -1");
    else
        slowlog_reply(executor_slowlog(call->executor), call->reply, count < 0 ? SIZE_MAX : (size_t)count);
}

static void run_slowlog_len(struct call *call) {
    reply_integer(call->reply, (int64_t)executor_slowlog(call->executor)->count);
}

static void run_slowlog_reset(struct call *call) {
    slowlog_clear(executor_slowlog(call->executor));
    reply_ok(call->reply);
}

static void run_time(struct call *call) {
    int64_t now_us = wall_us();
    reply_array(call->reply, 2);
    reply_integer_as_text(call->reply, now_us / 1000000);
    reply_integer_as_text(call->reply, now_us % 1000000);
}

/* Exporters ask on every scrape. Firn has no latency monitor, and answers as Redis does with its own off. */
static void run_latency_latest(struct call *call) {
    reply_array(call->reply, 0);
}

static void run_latency_histogram(struct call *call) {
    reply_map(call->reply, 0);
}

static void run_module_list(struct call *call) {
    reply_array(call->reply, 0);
}

static const struct command module_subcommands[] = {
    {"list", 2, COMMAND_ADMIN | COMMAND_NO_SCRIPT | COMMAND_NOT_WHILE_LOADING, NO_KEYS, run_module_list, "",
     "Returns no modules."},
    HELP_SUBCOMMAND,
    {0},
};

static const struct command latency_subcommands[] = {
    {"latest", 2, COMMAND_ADMIN | COMMAND_NO_SCRIPT, NO_KEYS, run_latency_latest, "",
     "Returns no events; see SLOWLOG."},
    {"histogram", -2, COMMAND_ADMIN | COMMAND_NO_SCRIPT, NO_KEYS, run_latency_histogram, "[command ...]",
     "Returns no histograms; see INFO commandstats."},
    HELP_SUBCOMMAND,
    {0},
};

static const struct command slowlog_subcommands[] = {
    {"get", -2, COMMAND_ADMIN, NO_KEYS, run_slowlog_get, "[count]",
     "Returns the latest slow commands; -1 for all."},
    {"len", 2, COMMAND_ADMIN, NO_KEYS, run_slowlog_len, "", "Counts them."},
    {"reset", 2, COMMAND_ADMIN, NO_KEYS, run_slowlog_reset, "", "Forgets them."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command diagnostic_commands[] = {
    {"slowlog", -2, 0, NO_KEYS, NULL, "", "Reports on slow commands.", slowlog_subcommands},
    {"latency", -2, 0, NO_KEYS, NULL, "", "Answers as Redis does with latency monitoring off.",
     latency_subcommands},
    {"module", -2, 0, NO_KEYS, NULL, "", "Answers as Redis does with no modules.", module_subcommands},
    {"time", 1, COMMAND_FAST, NO_KEYS, run_time, "", "Returns the server's time."},
    {0},
};
