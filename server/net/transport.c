#include "server/net/transport.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "server/net/tls.h"

ssize_t transport_read(struct transport *transport, char *to, size_t room) {
    if (UNLIKELY(transport->tls != NULL)) return tls_read(transport, to, room);
    ssize_t got = recv(transport->fd, to, room, 0);
    return transport_outcome(got < 0 ? -errno : got);
}

ssize_t transport_write(struct transport *transport, struct slice bytes) {
    if (UNLIKELY(transport->tls != NULL)) return tls_write(transport, bytes);
    ssize_t put = send(transport->fd, bytes.data, bytes.length, MSG_NOSIGNAL);
    return transport_outcome(put < 0 ? -errno : put);
}

bool transport_has_ended(const struct transport *transport) {
    struct pollfd polled = {.fd = transport->fd, .events = POLLRDHUP};
    return transport->has_seen_end || poll(&polled, 1, 0) > 0;
}

void transport_close(struct transport *transport) {
    tls_stream_destroy(transport->tls);
    if (transport->fd >= 0) close(transport->fd);
    transport->tls = NULL;
    transport->fd = -1;
}
