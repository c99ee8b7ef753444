#include "server/os/address.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>

bool address_for_path(struct sockaddr_un *address, const char *path, struct error *error) {
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address->sun_path)
        return fail(error, "the socket path %s is longer than %zu bytes", path, sizeof address->sun_path - 1);
    memcpy(address->sun_path, path, strlen(path) + 1);
    return true;
}

struct address_text address_describe(const union address *address) {
    struct address_text out = {"?:0"};
    char host[INET6_ADDRSTRLEN];
    if (address->any.sa_family == AF_INET && inet_ntop(AF_INET, &address->v4.sin_addr, host, sizeof host))
        snprintf(out.text, sizeof out.text, "%s:%u", host, ntohs(address->v4.sin_port));
    if (address->any.sa_family == AF_INET6 && inet_ntop(AF_INET6, &address->v6.sin6_addr, host, sizeof host))
        snprintf(out.text, sizeof out.text, "[%s]:%u", host, ntohs(address->v6.sin6_port));
    if (address->any.sa_family == AF_UNIX)
        snprintf(out.text, sizeof out.text, "%.*s:0", (int)sizeof address->path.sun_path,
                 address->path.sun_path);
    return out;
}

struct address_text address_of_socket(int fd) {
    union address address = {0};
    socklen_t length = sizeof address;
    getsockname(fd, &address.any, &length);
    return address_describe(&address);
}

struct address_text address_of_peer(int fd) {
    union address address = {0};
    socklen_t length = sizeof address;
    getpeername(fd, &address.any, &length);
    return address.any.sa_family == AF_UNIX ? address_of_socket(fd) : address_describe(&address);
}

bool address_is_local(const union address *address) {
    if (address->any.sa_family == AF_INET)
        return ntohl(address->v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
    if (address->any.sa_family == AF_INET6)
        return memcmp(&address->v6.sin6_addr, &in6addr_loopback, sizeof in6addr_loopback) == 0;
    return address->any.sa_family == AF_UNIX;
}

void address_host(struct address_text address, char *host, size_t size) {
    const char *start = address.text, *end = strrchr(address.text, ':');
    if (*start == '[') {
        start++;
        end--;
    }
    snprintf(host, size, "%.*s", (int)(end - start), start);
}

bool address_is_numeric(const char *host) {
    struct in_addr ignored;
    return strchr(host, ':') || inet_pton(AF_INET, host, &ignored) == 1;
}
