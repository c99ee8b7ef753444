/* The listening sockets, and which connections they admit. */
#pragma once

#include <uv.h>

#include "server/config/settings.h"
#include "server/os/address.h"

struct server;

struct listener {
    uv_poll_t poll;
    int fd;
    bool uses_tls;
    union address address;
};

struct listeners {
    int spare_fd; /* given up for a moment to turn a client away when descriptors have run out; or -1 */
    size_t count;
    struct listener open[2 * MAX_BIND_ADDRESSES + 1];
};

/* Connections wait in the backlog until listeners_begin_accepting, which may be called more than once. */
bool listeners_start(struct server *server, struct error *error);
void listeners_begin_accepting(struct listeners *all);
void listeners_announce(struct server *server);
void listeners_stop(struct listeners *all);

/* Accepts whoever is waiting, without the loop. */
void listeners_accept(struct server *server);
