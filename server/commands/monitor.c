#include "server/commands/monitor.h"

#include <inttypes.h>

#include "common/words.h"

void monitors_feed(const struct call *call) {
    if (call->command->spec->flags & COMMAND_ADMIN) return;
    struct buffer line = {0};
    int64_t now_us = wall_us();
    buffer_printf(&line, "%" PRId64 ".%06" PRId64 " [%u %s]", now_us / 1000000, now_us % 1000000,
                  call->client->db, call->client->fd < 0 ? "lua" : client_peer_address(call->client).text);
    for (size_t i = 0; i < call->argc; i++) {
        buffer_append_byte(&line, ' ');
        word_append_quoted(&line, call_public_argument(call, i));
    }
    LIST_FOR_EACH (link, &call->server->monitors) {
        struct client *monitor = CONTAINER_OF(link, struct client, monitor_link);
        if (monitor->is_closing || monitor == call->client) continue;
        reply_line(&monitor->reply, '+', buffer_slice(&line));
        monitor->reply.bytes.failed |= line.failed;
        client_after_push(monitor);
    }
    buffer_release(&line);
}

static void run_monitor(struct call *call) {
    if (call->is_nested) {
        call_error(call, "ERR MONITOR isn't allowed for DENY BLOCKING client");
        return;
    }
    if (!call->client->is_monitor) list_append(&call->server->monitors, &call->client->monitor_link);
    call->client->is_monitor = true;
    reply_ok(call->reply);
}

const struct command monitor_commands[] = {
    {"monitor", 1, COMMAND_ADMIN | COMMAND_NO_SCRIPT, NO_KEYS, run_monitor, "",
     "Streams every command that the server runs."},
    {0},
};
