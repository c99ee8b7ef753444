#include "server/execute/monitor.h"

#include <inttypes.h>

#include "common/clock.h"
#include "common/words.h"
#include "server/execute/internal.h"

bool monitor_is_on(const struct session *session) {
    return list_is_linked(&session->monitor_link);
}

void monitor_start(struct session *session) {
    if (!monitor_is_on(session)) list_append(&session->executor->monitors, &session->monitor_link);
    session_update_terms(session);
}

void monitor_stop(struct session *session) {
    list_remove(&session->monitor_link);
    session_update_terms(session);
}

static void describe(const struct call *call, struct buffer *line) {
    const struct connection *connection = call->session->connection;
    const char *stand_in = call->session->is_from_primary ? "primary" : "lua";
    int64_t now_us = wall_us();
    buffer_printf(line, "%" PRId64 ".%06" PRId64 " [%u %s]", now_us / 1000000, now_us % 1000000,
                  call->session->db, connection ? connection_peer_address(connection).text : stand_in);
    for (size_t i = 0; i < call->argc; i++) {
        buffer_append_byte(line, ' ');
        word_append_quoted(line, call_public_argument(call, i));
    }
}

void monitors_feed(const struct call *call) {
    if (call->command->spec->flags & COMMAND_ADMIN) return;
    struct buffer line = {0};
    describe(call, &line);
    LIST_FOR_EACH (link, &call->executor->monitors) {
        struct session *monitor = CONTAINER_OF(link, struct session, monitor_link);
        if (muting_mode(monitor) == MUTE_ALL) continue; /* as in Redis, these lines are no pushes */
        if (monitor == call->session || connection_is_closing(monitor->connection)) continue;
        if (monitor->transaction.state == TRANSACTION_RUNNING)
            continue; /* the line would land inside its reply */
        reply_line(monitor->output, '+', buffer_slice(&line));
        if (line.failed) monitor->output->bytes.failed = true; /* which closes it, rather than show a part */
        connection_push(monitor->connection);
    }
    buffer_release(&line);
}
