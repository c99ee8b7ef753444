#include "server/execute/clients.h"

#include <inttypes.h>

#include "server/execute/internal.h"
#include "server/execute/monitor.h"

size_t clients_count(const struct executor *executor) {
    return executor->session_count;
}

static bool is_waiting(const struct session *client) {
    return client->wait.reason != WAIT_FOR_NOTHING;
}

size_t clients_count_blocked(const struct executor *executor) {
    size_t count = 0;
    for (size_t reason = 0; reason < WAIT_REASONS; reason++)
        LIST_FOR_EACH (link, &executor->waiting[reason]) count++;
    LIST_FOR_EACH (link, &executor->holding) {
        const struct session *client = CONTAINER_OF(link, struct session, holds.link);
        if (!is_waiting(client) && holds_wait_for_sync(client)) count++;
    }
    return count;
}

size_t clients_count_waiting_for_disk(const struct executor *executor) {
    size_t count = 0;
    LIST_FOR_EACH (link, &executor->waiting[WAIT_FOR_DISK]) count++;
    return count;
}

struct session *clients_next(const struct executor *executor, const struct session *previous) {
    assert(!previous || session_is_open(previous));
    struct list *link = previous ? previous->link.next : executor->sessions.next;
    return link == &executor->sessions ? NULL : CONTAINER_OF(link, struct session, link);
}

/* From the newest, since a client mostly names one that it has just opened. */
struct session *clients_find(const struct executor *executor, uint64_t id) {
    for (struct list *link = executor->sessions.previous; link != &executor->sessions;
         link = link->previous) {
        struct session *client = CONTAINER_OF(link, struct session, link);
        if (session_id(client) <= id) return session_id(client) == id ? client : NULL;
    }
    return NULL;
}

struct client_status client_status(const struct session *client) {
    struct connection_status connection = connection_status(client->connection);
    struct client_status status = {
        .id = session_id(client),
        .peer = connection_peer_address(client->connection),
        .local = connection_local_address(client->connection),
        .fd = connection.fd,
        .age_ms = connection.age_ms,
        .idle_ms = connection.idle_ms,
        .db = client->db,
        .user = client->user,
        .protocol = client->reply->resp3 ? 3 : 2,
        .last_command = client->last_command ? client->last_command->name : NULL,
        .channels = client->subscriptions[BY_CHANNEL].count,
        .patterns = client->subscriptions[BY_PATTERN].count,
        .shard_channels = client->subscriptions[BY_SHARD_CHANNEL].count,
        .tracking = tracking_status(client),
        .is_spared = client->is_spared,
        .queued_commands = client->transaction.count,
        .unread_bytes = connection.unread_bytes,
        .input_room = connection.input_room,
        .queued_bytes = client->transaction.queue.length,
        .unsent_bytes = connection.unsent_bytes,
        .memory = connection.memory,
        .is_monitor = monitor_is_on(client),
        .is_in_transaction = transaction_is_open(client),
        .is_blocked = is_waiting(client) || holds_wait_for_sync(client),
        .watch_is_tripped = client->watch_is_tripped,
        .is_closing = connection_is_closing(client->connection),
        .polls_for_input = connection.polls_for_input,
        .polls_for_output = connection.polls_for_output,
    };
    for (enum label label = 0; label < LABEL_KINDS; label++)
        status.labels[label] = session_label(client, label);
    return status;
}

struct client_status client_status_of_peer(const struct executor *executor, const struct peer *peer) {
    const struct link_status *link = &peer->link;
    struct client_status status = {.id = link->id,
                                   .peer = link->peer,
                                   .local = link->local,
                                   .fd = link->fd,
                                   .age_ms = link->age_ms,
                                   .idle_ms = link->idle_ms,
                                   .user = users_find_by_id(access_users(executor), peer->user_id),
                                   .protocol = 2,
                                   .last_command = peer->is_primary ? NULL : "psync",
                                   .unread_bytes = link->unread_bytes,
                                   .unsent_bytes = link->unsent_bytes,
                                   .memory = link->memory,
                                   .is_primary = peer->is_primary,
                                   .is_replica = !peer->is_primary,
                                   .polls_for_input = true,
                                   .polls_for_output = link->unsent_bytes > 0};
    for (enum label label = 0; label < LABEL_KINDS; label++) status.labels[label] = "";
    return status;
}

bool client_is_subscriber(const struct client_status *status) {
    return status->channels > 0 || status->patterns > 0 || status->shard_channels > 0;
}

static void describe_flags(struct buffer *out, const struct client_status *status) {
    size_t start = out->length;
    if (status->is_replica) buffer_append_byte(out, 'S');
    if (status->is_primary) buffer_append_byte(out, 'M');
    if (status->is_monitor) buffer_append_byte(out, 'O');
    if (client_is_subscriber(status)) buffer_append_byte(out, 'P');
    if (status->is_in_transaction) buffer_append_byte(out, 'x');
    if (status->is_blocked) buffer_append_byte(out, 'b');
    if (status->tracking.mode != TRACK_NOTHING) buffer_append_byte(out, 't');
    if (status->tracking.redirect_is_broken) buffer_append_byte(out, 'R');
    if (status->tracking.mode == TRACK_PREFIXES) buffer_append_byte(out, 'B');
    if (status->watch_is_tripped) buffer_append_byte(out, 'd');
    if (status->is_closing) buffer_append_byte(out, 'c');
    if (status->is_spared) buffer_append_byte(out, 'e');
    if (out->length == start) buffer_append_byte(out, 'N');
}

void client_describe(struct buffer *out, const struct client_status *status) {
    struct slice user = status->user ? status->user->name : SLICE("(superuser)");
    buffer_printf(out,
                  "id=%" PRIu64 " addr=%s laddr=%s fd=%d name=%s age=%" PRIu64 " idle=%" PRIu64 " flags=",
                  status->id, status->peer.text, status->local.text, status->fd, status->labels[LABEL_NAME],
                  status->age_ms / 1000, status->idle_ms / 1000);
    describe_flags(out, status);
    buffer_printf(out,
                  " db=%u sub=%zu psub=%zu ssub=%zu multi=%" PRId64
                  " qbuf=%zu qbuf-free=%zu argv-mem=0 multi-mem=%zu obl=%zu oll=0 omem=%zu tot-mem=%zu",
                  status->db, status->channels, status->patterns, status->shard_channels,
                  status->is_in_transaction ? (int64_t)status->queued_commands : -1, status->unread_bytes,
                  status->input_room, status->queued_bytes, status->unsent_bytes, status->unsent_bytes,
                  status->memory);
    buffer_printf(out, " events=%s%s cmd=%s user=%.*s redir=%" PRId64 " resp=%d lib-name=%s lib-ver=%s",
                  status->polls_for_input ? "r" : "", status->polls_for_output ? "w" : "",
                  status->last_command ? status->last_command : "NULL", SLICE_ARGS(user, INT_MAX),
                  tracking_shown_redirect(status->tracking), status->protocol,
                  status->labels[LABEL_LIBRARY_NAME], status->labels[LABEL_LIBRARY_VERSION]);
}

/* A restore that waits for replicas is no blocking command. */
bool client_unblock(struct session *client, bool with_error) {
    enum wait_reason reason = client->wait.reason;
    if (reason != WAIT_FOR_ELEMENTS && (reason != WAIT_FOR_REPLICAS || client->replica_wait.is_for_restore))
        return false;
    if (with_error)
        wait_end_with_error(client, "UNBLOCKED client unblocked via CLIENT UNBLOCK");
    else
        wait_time_out(client);
    return true;
}

void client_close(struct session *client) {
    connection_close(client->connection);
}
