/* MONITOR. */
#include "server/execute/monitor.h"

#include "server/commands/families.h"
#include "server/execute/call.h"

static void run_monitor(struct call *call) {
    if (call->is_nested) {
        call_error(call, "ERR MONITOR isn't allowed for DENY BLOCKING client");
        return;
    }
    monitor_start(call->session);
    reply_ok(call->reply);
}

const struct command monitor_commands[] = {
    {"monitor", 1, COMMAND_ADMIN | COMMAND_NO_SCRIPT, NO_KEYS, run_monitor, "",
     "Streams every command that the server runs."},
    {0},
};
