#include "server/execute/clients.h"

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
        .protocol = client->reply->resp3 ? 3 : 2,
        .last_command = client->last_command ? client->last_command->name : NULL,
        .channels = client->subscriptions[BY_CHANNEL].count,
        .patterns = client->subscriptions[BY_PATTERN].count,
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

struct client_status client_status_of_peer(const struct peer *peer) {
    const struct link_status *link = &peer->link;
    struct client_status status = {.id = link->id,
                                   .peer = link->peer,
                                   .local = link->local,
                                   .fd = link->fd,
                                   .age_ms = link->age_ms,
                                   .idle_ms = link->idle_ms,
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

void client_close(struct session *client) {
    connection_close(client->connection);
}
