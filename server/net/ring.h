/* Many sends or receives in one system call, through io_uring.
 *
 * Each is told not to wait, so all have finished when the call returns, and no buffer is ever on loan to the
 * kernel. That makes this nothing more than a faster loop of send() or recv(). */
#pragma once

#include <sys/types.h>

#include "base/slice.h"

enum { RING_CAPACITY = 64 };

struct ring_transfer {
    int fd;
    struct slice bytes; /* to send, or to receive into */
    ssize_t result;     /* a count, or a negative errno value */
};

enum ring_direction { RING_SEND, RING_RECEIVE };

/* NULL where io_uring is missing or forbidden, as it is in Docker. */
struct ring *ring_create(void);
void ring_destroy(struct ring *ring);

/* At most RING_CAPACITY. If the ring fails, it is destroyed and *ring becomes NULL; the transfers that it
 * did not make report -EAGAIN. */
void ring_transfer_all(struct ring **ring, enum ring_direction direction, struct ring_transfer *transfers,
                       size_t count);
