/* The listening sockets, and which connections they admit. */
#pragma once

#include <uv.h>

#include "server/config/settings.h"
#include "server/os/address.h"

struct network;

struct listener {
    uv_poll_t poll; /* its data is the network */
    int fd;
    bool uses_tls;
    int keepalive_seconds;    /* what it was last tuned for */
    bool backlog_is_outdated; /* it may hold connections from before that */
    union address address;
};

struct listeners {
    int spare_fd; /* given up for a moment to turn a client away when descriptors have run out; or -1 */
    size_t count;
    struct listener open[2 * MAX_BIND_ADDRESSES + 1];
};

bool listeners_open(struct network *network, struct error *error);

/* Accepts whoever is waiting, without the loop. */
void listeners_accept(struct network *network);
