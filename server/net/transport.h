/* Bytes in and out of one socket, plain or through TLS. Nothing here waits. */
#pragma once

#include <sys/types.h>

#include "server/config/settings.h"

struct transport {
    int fd;
    struct ssl_st *tls;              /* NULL for a plain socket */
    const struct settings *settings; /* for reports */
    bool is_crossed;   /* a read waits for the socket to be writable, or a write for it to be readable */
    bool has_seen_end; /* the last read gave bytes, and then met an end that the socket will not announce */
};

enum {
    TRANSPORT_WOULD_BLOCK = -1,
    TRANSPORT_FAILED = -2,
};

/* Each gives a count of bytes or one of the values above. A read gives 0 at the end of the input. */
ssize_t transport_read(struct transport *transport, char *to, size_t room);
ssize_t transport_write(struct transport *transport, struct slice bytes);

/* The same from a system call's result, with errors as negative errno values. */
static inline ssize_t transport_outcome(ssize_t result) {
    if (result >= 0) return result;
    return result == -EAGAIN || result == -EINTR ? TRANSPORT_WOULD_BLOCK : TRANSPORT_FAILED;
}

/* Whether the peer has closed its half or gone, though there may be bytes to read before that. */
bool transport_has_ended(const struct transport *transport);

void transport_close(struct transport *transport);
