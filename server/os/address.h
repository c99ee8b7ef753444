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

/* Loopback, or a Unix socket. */
bool address_is_local(const union address *address);
