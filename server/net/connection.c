/* A connection's life, and what it does next. */
#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

#include "server/net/internal.h"
#include "server/net/link.h"
#include "server/net/tls.h"
#include "server/observe/report.h"

static bool may_become(enum connection_state from, enum connection_state to) {
    switch (to) {
    case CONNECTION_RUNNING: return from == CONNECTION_PAUSED || from == CONNECTION_PARKED;
    case CONNECTION_PAUSED:
    case CONNECTION_PARKED: return from == CONNECTION_RUNNING;
    case CONNECTION_DRAINING: return from != CONNECTION_DRAINING && from != CONNECTION_CLOSED;
    case CONNECTION_CLOSED: return from != CONNECTION_CLOSED;
    }
    return false;
}

static void change_state(struct connection *connection, enum connection_state state) {
    assert(may_become(connection->state, state));
    connection->state = state;
}

static void free_connection(struct connection *connection) {
    if (connection->session) connection->network->handler.destroy(connection->session);
    inflow_discard(&connection->input);
    outflow_discard(connection);
    free(connection);
}

static bool start(struct connection *connection, bool uses_tls) {
    struct network *network = connection->network;
    struct transport *transport = &connection->transport;
    if (uses_tls && !(transport->tls = tls_stream_create(network->tls, transport->fd))) return false;
    connection->session = network->handler.open(network->handler.context, connection);
    if (!connection->session) return false;
    if (uv_poll_init(network->loop, &connection->poll, transport->fd) == 0) return true;
    network->handler.close(connection->session);
    return false;
}

struct connection *connection_create(struct network *network, int fd, bool uses_tls) {
    struct connection *connection = malloc(sizeof *connection);
    if (!connection) return NULL;
    *connection = (struct connection){.network = network,
                                      .transport = {.fd = fd, .settings = network->settings},
                                      .input.unread = SLICE(""),
                                      .visit.cycles_left = stopwatch_cycles_in(network->stopwatch, VISIT_US),
                                      .id = ++network->last_id,
                                      .created_ms = uv_now(network->loop),
                                      .active_ms = uv_now(network->loop)};
    outflow_init(&connection->output);
    list_init(&connection->ready_link);
    list_init(&connection->unsent_link);
    if (!start(connection, uses_tls)) {
        tls_stream_destroy(connection->transport.tls);
        free_connection(connection);
        return NULL;
    }
    list_append(&network->connections, &connection->link);
    descriptors_add_connection(network->descriptors);
    if (network->settings->loglevel <= LEVEL_VERBOSE) /* asking for the address takes a system call */
        report_verbose(network->settings, "Accepted %s", connection_peer_address(connection).text);
    connection_update(connection);
    return connection;
}

void *connection_session(const struct connection *connection) {
    return connection->session;
}

uint64_t connection_id(const struct connection *connection) {
    return connection->id;
}

void connection_set_terms(struct connection *connection, struct connection_terms terms) {
    connection->terms = terms;
}

void connection_note_activity(struct connection *connection) {
    connection->active_ms = uv_now(connection->network->loop);
}

/* Closing. */

static void after_close(uv_handle_t *handle) {
    free_connection(CONTAINER_OF(handle, struct connection, poll));
}

void connection_close(struct connection *connection) {
    struct network *network = connection->network;
    if (connection_is_closed(connection)) return;
    change_state(connection, CONNECTION_CLOSED);
    list_remove(&connection->link);
    list_remove(&connection->ready_link);
    list_remove(&connection->unsent_link);
    limits_forget(connection);
    network->handler.close(connection->session);
    outflow_end_download(connection);
    uv_close((uv_handle_t *)&connection->poll, after_close);
    transport_close(&connection->transport);
    descriptors_remove_connection(network->descriptors);
    /* A busy script can make the turn a long one, so the buffers go as soon as nothing borrows from them. */
    if (connection->visit.is_under_way) return;
    inflow_discard(&connection->input);
    outflow_discard(connection);
}

struct link *connection_become_link(struct connection *connection) {
    const struct outflow *output = &connection->output;
    struct transport transport = connection->transport;
    assert(connection->visit.is_under_way); /* so its buffers outlast the close */
    if (connection_is_closed(connection) || output->outbox.unsent_bytes > 0 || outflow_is_holding(output)) {
        connection_close(connection);
        return NULL;
    }
    connection->transport = (struct transport){.fd = -1, .settings = transport.settings};
    connection_close(connection);
    struct link *link = link_create(connection->network, &transport, connection->id);
    if (link)
        buffer_append(&link_output(link)->bytes,
                      slice_after(buffer_slice(&output->reply.bytes), output->sent));
    return link;
}

void connection_close_for(struct connection *connection, const char *reason) {
    if (connection_is_closed(connection)) return;
    report_warning(connection->network->settings, "Closing client %" PRIu64 " at %s: %s", connection->id,
                   connection_peer_address(connection).text, reason);
    connection_close(connection);
}

bool connection_is_closing(const struct connection *connection) {
    return connection->state == CONNECTION_DRAINING || connection->state == CONNECTION_CLOSED;
}

void connection_close_when_sent(struct connection *connection) {
    if (!connection_is_closing(connection)) change_state(connection, CONNECTION_DRAINING);
    connection_flush_later(connection);
}

/* Running. */

static ALWAYS_INLINE bool output_is_full(const struct connection *connection) {
    size_t unsent = outflow_unsent_bytes(&connection->output);
    if (LIKELY(unsent < OUTPUT_PAUSE_BYTES_BEFORE_AUTH)) return false;
    if (connection_needs_auth(connection)) return true;
    return UNLIKELY(unsent >= OUTPUT_PAUSE_BYTES) && limits_want_pause(connection);
}

bool connection_can_run(const struct connection *connection) {
    return connection->state == CONNECTION_RUNNING && connection->visit.cycles_left > 0 &&
           !output_is_full(connection);
}

bool connection_can_start_batch(const struct connection *connection) {
    return connection_can_run(connection) && !limits_want_release(connection);
}

void connection_pause(struct connection *connection) {
    if (!connection_is_closing(connection)) change_state(connection, CONNECTION_PAUSED);
}

void connection_park(struct connection *connection) {
    if (!connection_is_closing(connection)) change_state(connection, CONNECTION_PARKED);
}

bool connection_is_attended(const struct connection *connection) {
    if (connection->state != CONNECTION_PARKED || connection->input.state == INPUT_ENDED) return false;
    return !connection_has_lost_peer(connection) && !transport_has_ended(&connection->transport);
}

void connection_resume(struct connection *connection) {
    if (!connection_is_closing(connection)) change_state(connection, CONNECTION_RUNNING);
    connection_note_activity(connection);
    connection_flush_later(connection); /* which updates it */
}

bool connection_has_lost_peer(const struct connection *connection) {
    return connection->output.state == OUTPUT_BROKEN;
}

/* What it does next. */

void connection_visit_later(struct connection *connection) {
    list_remove(&connection->ready_link);
    if (!connection_is_closed(connection)) list_append(&connection->network->ready, &connection->ready_link);
}

void connection_flush_later(struct connection *connection) {
    if (!list_is_linked(&connection->unsent_link) && !connection_is_closed(connection))
        list_append(&connection->network->unsent, &connection->unsent_link);
}

void connection_send_later(struct connection *connection) {
    if (connection->output.state != OUTPUT_BLOCKED) connection_flush_later(connection);
}

void connection_notice(struct connection *connection, int events) {
    if (UNLIKELY(connection->transport.is_crossed) && events) events = UV_READABLE | UV_WRITABLE;
    if (events & UV_READABLE) {
        inflow_note_readable(&connection->input);
        connection_visit_later(connection);
    }
    if (events & UV_WRITABLE) {
        outflow_note_writable(&connection->output);
        connection_flush_later(connection);
    }
}

static void on_socket_event(uv_poll_t *handle, int status, int events) {
    struct connection *connection = CONTAINER_OF(handle, struct connection, poll);
    if (LIKELY(status >= 0)) {
        connection_notice(connection, events);
        return;
    }
    connection->polled = 0; /* libuv has stopped */
    outflow_break(&connection->output);
    connection_flush_later(connection); /* which updates it */
}

static bool takes_input(const struct connection *connection) {
    return connection->input.state != INPUT_ENDED && !connection_is_closing(connection);
}

/* A backlog that the server is working off, or will by itself, is left to TCP to hold back. One that waits
 * for the peer to read must not be: the peer may be stuck in its write. Nor must a parked one, or the end of
 * the input could not arrive. */
bool connection_wants_input(const struct connection *connection) {
    const struct inflow *input = &connection->input;
    if (!takes_input(connection)) return false;
    if (!input->may_have_request || input->unread.length < READ_BYTES) return true;
    if (connection->state == CONNECTION_PARKED) return true;
    if (limits_want_release(connection)) return false;
    return connection->output.state == OUTPUT_BLOCKED && output_is_full(connection);
}

static bool should_poll_for_input(const struct connection *connection) {
    if (connection_wants_input(connection)) return true;
    /* Changing the polling costs system calls, and it does no harm while a visit is coming anyway. But if the
     * backlog is waiting for something, input that stays unread would keep the loop spinning. */
    if (!takes_input(connection) || connection->state == CONNECTION_PAUSED) return false;
    return !outflow_is_holding(&connection->output) || connection_can_start_batch(connection);
}

static int events_to_poll(const struct connection *connection) {
    bool is_blocked = connection->output.state == OUTPUT_BLOCKED;
    if (UNLIKELY(connection_has_lost_peer(connection))) return 0;
    if (UNLIKELY(connection->transport.is_crossed)) return is_blocked ? UV_READABLE : UV_WRITABLE;
    return (should_poll_for_input(connection) ? UV_READABLE : 0) | (is_blocked ? UV_WRITABLE : 0);
}

static bool has_run_all_it_will(const struct connection *connection) {
    if (connection->input.state != INPUT_ENDED) return false;
    if (connection->state == CONNECTION_PARKED) return true;
    if (connection->input.may_have_request) return false;
    if (connection->state == CONNECTION_PAUSED)
        return connection_has_lost_peer(connection); /* or a reply is to come */
    return connection->state == CONNECTION_RUNNING;
}

static bool has_sent_all(const struct connection *connection) {
    return outflow_unsent_bytes(&connection->output) == 0 && !connection_is_sending_file(connection);
}

static bool needs_visit(const struct connection *connection) {
    if (connection->input.may_have_request && connection_can_start_batch(connection)) return true;
    return connection->input.state == INPUT_READABLE && connection_wants_input(connection);
}

void connection_update(struct connection *connection) {
    if (UNLIKELY(connection_has_lost_peer(connection))) {
        outflow_discard(connection);
        /* The system still hands over what arrived before the error, though it no longer says that it has
         * any. */
        inflow_note_readable(&connection->input);
    }
    outflow_split_backlog(connection);
    limits_check(connection);
    if (has_run_all_it_will(connection)) change_state(connection, CONNECTION_DRAINING);
    if (connection->state == CONNECTION_DRAINING && has_sent_all(connection)) connection_close(connection);
    if (connection_is_closed(connection)) return;

    if (needs_visit(connection) && !list_is_linked(&connection->ready_link))
        connection_visit_later(connection);
    int events = events_to_poll(connection);
    if (LIKELY(events == connection->polled)) return;
    connection->polled = events;
    uv_poll_start(&connection->poll, events, on_socket_event);
}

/* Describing. */

struct address_text connection_peer_address(const struct connection *connection) {
    return address_of_peer(connection->transport.fd);
}

struct address_text connection_local_address(const struct connection *connection) {
    return address_of_socket(connection->transport.fd);
}

struct connection_status connection_status(const struct connection *connection) {
    uint64_t now_ms = uv_now(connection->network->loop);
    const struct inflow *input = &connection->input;
    return (struct connection_status){.fd = connection->transport.fd,
                                      .age_ms = now_ms - connection->created_ms,
                                      .idle_ms = now_ms - connection->active_ms,
                                      .unread_bytes = input->unread.length,
                                      .input_room = input->kept.capacity - input->kept.length,
                                      .unsent_bytes = outflow_unsent_bytes(&connection->output),
                                      .memory = connection->counted_bytes,
                                      .polls_for_input = connection->polled & UV_READABLE,
                                      .polls_for_output = connection->polled & UV_WRITABLE};
}
