#include "server/net/transport.h"

#include "server/net/connection.h"
#include "server/net/tls.h"

ssize_t transport_read(struct client *client, char *to, size_t room) {
    if (UNLIKELY(client->tls != NULL)) return tls_read(client, to, room);
    ssize_t got = recv(client->fd, to, room, 0);
    return transport_outcome(got < 0 ? -errno : got);
}

ssize_t transport_write(struct client *client, struct slice bytes) {
    if (UNLIKELY(client->tls != NULL)) return tls_write(client, bytes);
    ssize_t put = send(client->fd, bytes.data, bytes.length, MSG_NOSIGNAL);
    return transport_outcome(put < 0 ? -errno : put);
}
