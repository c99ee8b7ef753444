#include "server/net/dial.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/net/internal.h"
#include "server/net/tls.h"

/* A socket that is connecting. Its memory outlives the dial's interest in it, until libuv has closed it. */
struct attempt {
    uv_poll_t poll;
    int fd;
    bool has_result;
};

struct dial {
    struct network *network; /* NULL once it has been ended during its lookup */
    struct endpoint endpoint;
    uv_getaddrinfo_t lookup;
    bool is_looking_up;
    struct addrinfo *addresses;
    size_t address_count, next_address, tried;
    struct attempt *attempt;
    struct error failure; /* the latest */
};

static void free_dial(struct dial *dial) {
    uv_freeaddrinfo(dial->addresses);
    free(dial);
}

static void after_lookup(uv_getaddrinfo_t *lookup, int status, struct addrinfo *addresses) {
    struct dial *dial = CONTAINER_OF(lookup, struct dial, lookup);
    dial->is_looking_up = false;
    dial->addresses = addresses;
    for (; addresses; addresses = addresses->ai_next) dial->address_count++;
    if (status != 0) error_set(&dial->failure, 0, "cannot look up its name: %s", uv_strerror(status));
    if (!dial->network) free_dial(dial);
}

/* libuv gives lookups only half of its workers, so a name server that hangs cannot hold up a snapshot. */
struct dial *dial_start(struct network *network, const struct endpoint *endpoint, unsigned attempt,
                        struct error *error) {
    struct dial *dial = malloc(sizeof *dial);
    char port[INT64_TEXT_MAX + 1];
    int result = UV_ENOMEM;
    snprintf(port, sizeof port, "%" PRId64, endpoint->port);
    if (dial) {
        *dial = (struct dial){network, *endpoint, .is_looking_up = true, .next_address = attempt};
        result = uv_getaddrinfo(network->loop, &dial->lookup, after_lookup, endpoint->host, port,
                                &(struct addrinfo){.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM});
    }
    if (result == 0) return dial;
    free(dial);
    error_set(error, 0, "cannot look up its name: %s", uv_strerror(result));
    return NULL;
}

/* libuv reports any error as UV_EBADF, and leaves the real one in the socket. */
static void on_socket_event(uv_poll_t *handle, int status, int events) {
    (void)status;
    (void)events;
    CONTAINER_OF(handle, struct attempt, poll)->has_result = true;
}

static void free_attempt(uv_handle_t *handle) {
    free(CONTAINER_OF(handle, struct attempt, poll));
}

/* Returns the socket. */
static int end_attempt(struct dial *dial) {
    struct attempt *attempt = dial->attempt;
    dial->attempt = NULL;
    uv_close((uv_handle_t *)&attempt->poll, free_attempt);
    return attempt->fd;
}

static void try_next_address(struct dial *dial) {
    const struct addrinfo *address = dial->addresses;
    for (size_t skipped = dial->next_address++ % dial->address_count; skipped > 0; skipped--)
        address = address->ai_next;
    dial->tried++;
    struct attempt *attempt = calloc(1, sizeof *attempt);
    int fd = attempt ? socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0) : -1;
    bool is_under_way =
        fd >= 0 && (connect(fd, address->ai_addr, address->ai_addrlen) == 0 || errno == EINPROGRESS);
    if (is_under_way && uv_poll_init(dial->network->loop, &attempt->poll, fd) == 0) {
        attempt->fd = fd;
        uv_poll_start(&attempt->poll, UV_WRITABLE, on_socket_event);
        dial->attempt = attempt;
        return;
    }
    error_set(&dial->failure, errno, "cannot connect");
    if (fd >= 0) close(fd);
    free(attempt);
}

/* The connected socket, or -1. */
static int take_result(struct dial *dial) {
    int fd = end_attempt(dial), failure = 0;
    if (getsockopt(fd, SOL_SOCKET, SO_ERROR, &failure, &(socklen_t){sizeof failure}) != 0) failure = errno;
    if (failure == 0) return fd;
    error_set(&dial->failure, failure, "cannot connect");
    close(fd);
    return -1;
}

static bool make_link(struct dial *dial, int fd, struct link **link, struct error *error) {
    const struct settings *settings = dial->network->settings;
    struct transport transport = {.fd = fd, .settings = settings};
    tune_connection(fd, (int)settings->tcp_keepalive);
    if (settings->tls_replication &&
        !(transport.tls = tls_stream_to(settings, dial->endpoint.host, fd, error))) {
        close(fd);
        return false;
    }
    *link = link_create(dial->network, &transport, 0);
    return *link || fail_memory(error);
}

enum dial_result dial_check(struct dial *dial, struct link **link, struct error *error) {
    if (dial->attempt && dial->attempt->has_result) {
        int fd = take_result(dial);
        if (fd >= 0) return make_link(dial, fd, link, error) ? DIAL_CONNECTED : DIAL_FAILED;
    }
    while (!dial->attempt && dial->tried < dial->address_count) try_next_address(dial);
    if (dial->is_looking_up || dial->attempt) return DIAL_UNDER_WAY;
    *error = dial->failure;
    return DIAL_FAILED;
}

void dial_end(struct dial *dial) {
    if (!dial) return;
    if (dial->attempt) close(end_attempt(dial));
    dial->network = NULL;
    if (dial->is_looking_up)
        uv_cancel((uv_req_t *)&dial->lookup); /* after_lookup is called either way */
    else
        free_dial(dial);
}
