#include "server/net/connection.h"

#include <stdlib.h>
#include <unistd.h>

#include "server/net/tls.h"
#include "server/os/closer.h"
#include "server/server.h"

#define OUTBOX_PART_BYTES \
    (4 * MIB) /* from here on, malloc gives a buffer back to the system when it is freed */

void client_init(struct client *client, struct server *server) {
    *client = (struct client){.server = server,
                              .settings = &server->settings,
                              .keys = server->keys,
                              .fd = -1,
                              .download.fd = -1,
                              .unread = SLICE("")};
    struct list *lists[] = {&client->link,
                            &client->ready_link,
                            &client->unsent_link,
                            &client->wait_link,
                            &client->monitor_link,
                            &client->channels.interests,
                            &client->patterns.interests,
                            &client->watches.interests};
    for (size_t i = 0; i < COUNT_OF(lists); i++) list_init(lists[i]);
    outbox_init(&client->outbox);
}

struct client *client_create(struct server *server, int fd, bool uses_tls) {
    struct network *network = &server->network;
    struct client *client = malloc(sizeof *client);
    if (!client) return NULL;
    client_init(client, server);
    client->fd = fd;
    if (uses_tls) client->tls = tls_session_create(network->tls, fd);
    if ((uses_tls && !client->tls) || uv_poll_init(&server->loop, &client->poll, fd) != 0) {
        tls_session_destroy(client->tls);
        free(client);
        return NULL;
    }
    client->cycles_left = server->turn_cycles;
    client->id = ++network->last_client_id;
    client->created_ms = client->active_ms = uv_now(&server->loop);
    client->is_authenticated = !server->settings.requirepass[0];
    list_append(&network->clients, &client->link);
    network->client_count++;
    report_verbose(server, "Accepted %s",
                   server->settings.loglevel <= LEVEL_VERBOSE ? client_peer_address(client).text : "");
    client_settle(client);
    return client;
}

void client_use_view(struct client *client, struct open_snapshot *view) {
    if (client->view) catalog_leave(client->server, client->view);
    client->view = view;
    client->keys = view ? view->keys : client->server->keys;
}

void client_end_transaction(struct client *client) {
    interests_clear(&client->server->watches, &client->watches);
    buffer_release(&client->transaction.queue);
    client->transaction = (struct transaction){0};
}

void client_reset_session(struct client *client) {
    client_end_transaction(client);
    interests_clear(&client->server->channels, &client->channels);
    interests_clear(&client->server->patterns, &client->patterns);
    client_use_view(client, NULL);
    list_remove(&client->monitor_link);
    free(client->name);
    client->name = NULL;
    client->db = 0;
    client->is_monitor = client->reply.resp3 = false;
    client->is_authenticated = !client->server->settings.requirepass[0];
}

static void drop_output(struct client *client) {
    buffer_release(&client->reply.bytes);
    outbox_clear(&client->outbox);
    client->sent = 0;
    client->unconfirmed.ticket = 0;
    client->socket_is_full = false;
}

void client_drop_buffers(struct client *client) {
    drop_output(client);
    buffer_release(&client->input);
    buffer_release(&client->transaction.queue);
    client->unread = SLICE("");
}

void client_end_download(struct client *client) {
    if (client->download.fd < 0) return;
    closer_close(client->server, client->download.fd);
    network_release_file(&client->server->network);
    client->download.fd = -1;
}

static void destroy(uv_handle_t *handle) {
    struct client *client = CONTAINER_OF(handle, struct client, poll);
    client_reset_session(client);
    client_drop_buffers(client);
    free(client->library_name);
    free(client->library_version);
    free(client);
}

void client_close(struct client *client) {
    if (client->is_closed) return;
    client->is_closed = client->is_closing = true;
    list_remove(&client->link);
    list_remove(&client->ready_link);
    list_remove(&client->unsent_link);
    list_remove(&client->wait_link);
    client->server->network.client_count--;
    client->server->network.client_bytes -= client->accounted_bytes;
    if (client->job) client->job->client = NULL;
    client_end_download(client);
    uv_close((uv_handle_t *)&client->poll, destroy);
    tls_session_destroy(client->tls);
    close(client->fd);
    if (!client->is_being_served) client_drop_buffers(client);
}

void client_close_when_sent(struct client *client) {
    client->is_closing = true;
    client_flush_later(client);
}

/* The system still hands over what arrived before the error, though it no longer says that there is any. */
void client_lose_peer(struct client *client) {
    client->peer_is_gone = true;
    client_flush_later(client); /* which settles it */
}

void client_schedule(struct client *client) {
    list_remove(&client->ready_link);
    if (!client->is_closed) list_append(&client->server->network.ready, &client->ready_link);
}

void client_flush_later(struct client *client) {
    if (!list_is_linked(&client->unsent_link) && !client->is_closed)
        list_append(&client->server->network.unsent, &client->unsent_link);
}

/* Not while a command, or a reply that may be taken back, knows its place in the buffer. */
static void move_backlog_to_outbox(struct client *client) {
    struct buffer *bytes = &client->reply.bytes;
    if (LIKELY(bytes->length < OUTBOX_PART_BYTES) || !client->socket_is_full) return;
    if (client->is_being_served || client->unconfirmed.ticket || bytes->failed) return;
    if (client->sent < bytes->length && outbox_add(&client->outbox, bytes, client->sent)) client->sent = 0;
}

void client_after_push(struct client *client) {
    if (!client->socket_is_full) client_flush_later(client);
    move_backlog_to_outbox(client);
    client_check_limits(client);
}

void client_notice(struct client *client, int events) {
    if (UNLIKELY(client->tls_is_crossed) && events) events = UV_READABLE | UV_WRITABLE;
    if (events & UV_READABLE) {
        client->is_readable = true;
        client_schedule(client);
    }
    if (events & UV_WRITABLE) {
        client->socket_is_full = false;
        client_flush_later(client);
    }
}

static void on_socket_event(uv_poll_t *handle, int status, int events) {
    struct client *client = CONTAINER_OF(handle, struct client, poll);
    if (status < 0) {
        client->polled = 0; /* libuv has stopped */
        client_lose_peer(client);
    } else {
        client_notice(client, events);
    }
}

/* A backlog that the server is working off, or will by itself, is left to TCP to hold back. One that waits
 * for the client to read must not be: the client may be stuck in its write. */
bool client_wants_input(const struct client *client) {
    if (client->input_ended || client->is_closing) return false;
    return !client->has_backlog || client->unread.length < READ_BYTES ||
           (client->socket_is_full && client_output_is_full(client));
}

static void update_polling(struct client *client) {
    /* While there is a turn to come, polling for input does no harm, and changing it costs system calls. */
    bool reading = client_wants_input(client) || (client->has_backlog && !client->input_ended &&
                                                  !client->is_closing && client->wait == WAIT_FOR_NOTHING);
    int events = (reading ? UV_READABLE : 0) | (client->socket_is_full ? UV_WRITABLE : 0);
    if (UNLIKELY(client->tls_is_crossed)) events = client->socket_is_full ? UV_READABLE : UV_WRITABLE;
    if (UNLIKELY(client->peer_is_gone)) events = 0;
    if (LIKELY(events == client->polled)) return;
    client->polled = events;
    uv_poll_start(&client->poll, events, on_socket_event);
}

void client_settle(struct client *client) {
    if (UNLIKELY(client->peer_is_gone)) {
        drop_output(client);
        client_end_download(client);
        client->is_readable = true;
    }
    move_backlog_to_outbox(client);
    client_check_limits(client);
    if (client->is_closed) return;
    bool awaits_reply = client->wait != WAIT_FOR_NOTHING && !client->peer_is_gone;
    if (client->input_ended && !client->has_backlog && !awaits_reply) client->is_closing = true;
    if (client->is_closing && client_unsent_bytes(client) == 0 && client->download.fd < 0) {
        client_close(client);
        return;
    }
    if ((client->has_backlog && client_can_run(client)) ||
        (client->is_readable && client_wants_input(client))) {
        if (!list_is_linked(&client->ready_link)) client_schedule(client);
    }
    update_polling(client);
}

void client_wait(struct client *client, enum wait reason) {
    if (client->is_closed) return;
    client->wait = reason;
    list_remove(&client->wait_link);
    list_append(&client->server->network.waiting[reason], &client->wait_link);
}

void client_resume(struct client *client) {
    client->wait = WAIT_FOR_NOTHING;
    client->active_ms = uv_now(&client->server->loop);
    list_remove(&client->wait_link);
    client_flush_later(client); /* which settles it */
}

void clients_resume(struct server *server, enum wait reason) {
    LIST_FOR_EACH (link, &server->network.waiting[reason])
        client_resume(CONTAINER_OF(link, struct client, wait_link));
}

void clients_review_tickets(struct server *server) {
    clients_resume(server, WAIT_FOR_SYNC);
    for (size_t reason = 0; reason < WAIT_REASONS; reason++) {
        LIST_FOR_EACH (link, &server->network.waiting[reason]) {
            struct client *client = CONTAINER_OF(link, struct client, wait_link);
            if (client->unconfirmed.ticket) client_flush_later(client);
        }
    }
}

struct address_text client_local_address(const struct client *client) {
    union address address = {0};
    socklen_t length = sizeof address;
    if (!client->is_closed) getsockname(client->fd, &address.any, &length);
    return address_describe(&address);
}

struct address_text client_peer_address(const struct client *client) {
    union address address = {0};
    socklen_t length = sizeof address;
    if (!client->is_closed) getpeername(client->fd, &address.any, &length);
    return address.any.sa_family == AF_UNIX ? client_local_address(client) : address_describe(&address);
}
