/* Many sends or receives in one system call: through io_uring, or where that is forbidden, as in Docker,
 * through Linux's older AIO.
 *
 * The sockets never wait, so all transfers have finished when the call returns, and no buffer is ever on loan
 * to the kernel. That makes this nothing more than a faster loop of send() or recv(). The process must ignore
 * SIGPIPE. */
#pragma once

#include <sys/types.h>

#include "common/slice.h"

enum { RING_CAPACITY = 64 };

struct ring_transfer {
    int fd;
    struct slice bytes; /* to send, or to receive into */
    ssize_t result;     /* a count, or a negative errno value */
};

enum ring_direction { RING_SEND, RING_RECEIVE };

/* Tries each interface that may be used on a pair of sockets. NULL if none works. */
struct ring *ring_create(bool may_use_uring, bool may_use_aio);
void ring_destroy(struct ring *ring);

bool ring_uses_aio(const struct ring *ring);

/* The fewest transfers for which the ring saves system calls. */
size_t ring_least_batch(const struct ring *ring);

/* At most RING_CAPACITY, on open sockets. If the ring fails, it is destroyed and *ring becomes NULL; the
 * transfers that it did not make report -EAGAIN. */
void ring_transfer_all(struct ring **ring, enum ring_direction direction, struct ring_transfer *transfers,
                       size_t count);
