/* Socket addresses. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "common/error.h"

union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
    struct sockaddr_un path;
};

struct address_text {
    char text[sizeof(struct sockaddr_un) + 8];
};

bool address_for_path(struct sockaddr_un *address, const char *path, struct error *error);

/* As Redis writes them: 127.0.0.1:6379, [::1]:6379 or /path:0. */
struct address_text address_describe(const union address *address);

/* Of a connected socket, or "?:0". A Unix socket's peer has no name, and goes by the server's. */
struct address_text address_of_peer(int fd);
struct address_text address_of_socket(int fd);

/* Loopback, or a Unix socket. */
bool address_is_local(const union address *address);

/* The part before the port, without any brackets. */
void address_host(struct address_text address, char *host, size_t size);

/* Whether a host is given by its address, and not by a name. */
bool address_is_numeric(const char *host);
