#include <poll.h>
#include <stdlib.h>

#include "server/net/internal.h"
#include "server/net/ring.h"
#include "server/net/tls.h"

struct network *network_create(const struct network_parts *parts) {
    struct network *network = malloc(sizeof *network);
    if (!network) return NULL;
    *network = (struct network){.settings = parts->settings,
                                .loop = parts->loop,
                                .stats = parts->stats,
                                .stopwatch = parts->stopwatch,
                                .closer = parts->closer,
                                .descriptors = parts->descriptors,
                                .listeners.spare_fd = -1};
    list_init(&network->connections);
    list_init(&network->ready);
    list_init(&network->unsent);
    return network;
}

bool network_listen(struct network *network, const struct request_handler *handler,
                    const struct network_events *events, struct error *error) {
    const struct settings *settings = network->settings;
    network->handler = *handler;
    network->events = *events;
    network->intake = intake_create();
    network->nested_intake = intake_create();
    if (!network->intake || !network->nested_intake) return fail_memory(error);
    network->ring = ring_create(settings->io_uring, settings->linux_aio);
    if (settings->tls_port && !(network->tls = tls_context_create(settings, error))) return false;
    return listeners_open(network, error);
}

bool network_adopt(struct network *network, int fd) {
    return connection_create(network, fd, false) != NULL;
}

void network_serve(struct network *network) {
    intake_serve(network, network->intake);
}

/* libuv's loop cannot be entered again, so this does its polling. */
static void poll_connections(struct network *network) {
    size_t count = network->descriptors->connections;
    struct pollfd *polled = calloc(count + 1, sizeof *polled), *entry = polled;
    if (!polled) return;
    LIST_FOR_EACH (link, &network->connections) {
        const struct connection *connection = CONTAINER_OF(link, struct connection, link);
        entry->fd = connection->transport.fd;
        if (connection->polled & UV_READABLE) entry->events |= POLLIN;
        if (connection->polled & UV_WRITABLE) entry->events |= POLLOUT;
        entry++;
    }
    poll(polled, count, 0);
    entry = polled;
    LIST_FOR_EACH (link, &network->connections) {
        struct connection *connection = CONTAINER_OF(link, struct connection, link);
        int happened = entry++->revents;
        if (connection->visit.is_under_way) continue;
        /* If it is queued in the turn that is being held up, this takes it out. */
        if (list_is_linked(&connection->ready_link)) connection_visit_later(connection);
        /* An error or a hang-up is found by reading. */
        connection_notice(connection,
                          (happened & ~POLLOUT ? UV_READABLE : 0) | (happened & POLLOUT ? UV_WRITABLE : 0));
    }
    free(polled);
}

void network_serve_nested(struct network *network) {
    listeners_accept(network);
    poll_connections(network);
    intake_serve(network, network->nested_intake);
    network_flush(network);
}

bool network_has_input(const struct network *network) {
    return !list_is_empty(&network->ready);
}

bool network_has_work(const struct network *network) {
    return network_has_input(network) || !list_is_empty(&network->unsent);
}

void network_require_login(struct network *network, bool is_required) {
    network->requires_login = is_required;
}

/* Each stream holds a reference to its own context. */
void network_switch_tls(struct network *network, struct ssl_ctx_st *tls) {
    tls_context_destroy(network->tls);
    network->tls = tls;
}

size_t network_memory(const struct network *network) {
    return network->counted_bytes;
}

enum network_batching network_batching(const struct network *network) {
    if (!network->ring) return BATCHING_NONE;
    return ring_uses_aio(network->ring) ? BATCHING_AIO : BATCHING_IO_URING;
}

void network_close_all(struct network *network) {
    LIST_FOR_EACH (link, &network->connections) connection_close(CONTAINER_OF(link, struct connection, link));
}

void network_destroy(struct network *network) {
    if (!network) return;
    intake_destroy(network->intake);
    intake_destroy(network->nested_intake);
    ring_destroy(network->ring);
    tls_context_destroy(network->tls);
    free(network);
}
