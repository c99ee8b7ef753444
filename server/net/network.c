#include "server/net/network.h"

#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>

#include "server/net/connection.h"
#include "server/net/ring.h"
#include "server/net/tls.h"
#include "server/os/process.h"
#include "server/server.h"

enum { FILES_HELD_IN_RESERVE = 8 };

void network_init(struct network *network) {
    *network = (struct network){.listeners.spare_fd = -1};
    list_init(&network->clients);
    list_init(&network->ready);
    list_init(&network->unsent);
    for (size_t reason = 0; reason < WAIT_REASONS; reason++) list_init(&network->waiting[reason]);
}

static void fit_clients(struct server *server) {
    int64_t fitting = process_fit_clients(server->settings.maxclients);
    if (fitting < server->settings.maxclients)
        report_warning(server,
                       "maxclients is lowered from %" PRId64 " to %" PRId64
                       " to fit the limit on open files (ulimit -n)",
                       server->settings.maxclients, fitting);
    server->settings.maxclients = fitting;
}

bool network_start(struct server *server, struct error *error) {
    struct network *network = &server->network;
    const struct settings *settings = &server->settings;
    network->batch = batch_create();
    network->busy_batch = batch_create();
    if (!network->batch || !network->busy_batch) return fail_memory(error);
    network->ring = ring_create(settings->io_uring, settings->linux_aio);
    if (settings->tls_port && !(network->tls = tls_context_create(settings, error))) return false;
    if (!listeners_start(server, error)) return false;
    fit_clients(server);
    return true;
}

static bool has_spare_descriptor(const struct network *network) {
    int64_t wanted = (int64_t)(network->client_count + network->held_files - FILES_HELD_IN_RESERVE) + 1;
    return process_fit_clients(wanted) == wanted;
}

bool network_hold_file(struct network *network, struct error *error) {
    if (network->held_files >= FILES_HELD_IN_RESERVE && !has_spare_descriptor(network))
        return fail(error, "clients hold too many snapshots open for the limit on open files (ulimit -n)");
    network->held_files++;
    return true;
}

void network_release_file(struct network *network) {
    network->held_files--;
}

bool network_has_room_for_client(const struct server *server) {
    const struct network *network = &server->network;
    return network->client_count < (size_t)server->settings.maxclients &&
           (network->held_files <= FILES_HELD_IN_RESERVE || has_spare_descriptor(network));
}

/* Each session holds a reference to its own context. */
void network_switch_tls(struct network *network, struct ssl_ctx_st *tls) {
    tls_context_destroy(network->tls);
    network->tls = tls;
}

void network_switch_keyspace(struct network *network, struct keyspace *keys) {
    LIST_FOR_EACH (link, &network->clients) CONTAINER_OF(link, struct client, link)->keys = keys;
}

void network_stop(struct server *server) {
    struct network *network = &server->network;
    LIST_FOR_EACH (link, &network->clients) client_close(CONTAINER_OF(link, struct client, link));
}

void network_deinit(struct network *network) {
    batch_destroy(network->batch);
    batch_destroy(network->busy_batch);
    ring_destroy(network->ring);
    tls_context_destroy(network->tls);
}

void network_serve_while_busy(struct server *server) {
    struct network *network = &server->network;
    listeners_accept(server);
    struct pollfd *polled = calloc(network->client_count + 1, sizeof *polled), *entry = polled;
    if (!polled) return;
    LIST_FOR_EACH (link, &network->clients) {
        const struct client *client = CONTAINER_OF(link, struct client, link);
        *entry++ = (struct pollfd){client->fd,
                                   (short)((client->polled & UV_READABLE ? POLLIN : 0) |
                                           (client->polled & UV_WRITABLE ? POLLOUT : 0)),
                                   0};
    }
    poll(polled, network->client_count, 0);
    entry = polled;
    LIST_FOR_EACH (link, &network->clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        int happened = entry++->revents;
        if (client->is_being_served) continue;
        /* If it is in the turn that the script holds up, this takes it out. */
        if (list_is_linked(&client->ready_link)) client_schedule(client);
        client_notice(client,
                      (happened & ~POLLOUT ? UV_READABLE : 0) | (happened & POLLOUT ? UV_WRITABLE : 0));
    }
    free(polled);
    intake_serve(server);
    outflow_flush(server);
}
