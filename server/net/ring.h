/* Many sends in one system call, through io_uring.
 *
 * Each is told not to wait, so all have finished when the call returns, and no buffer is ever on loan to the
 * kernel. That makes this nothing more than a faster loop of send(). */
#pragma once

#include <sys/types.h>

#include "base/slice.h"

enum { RING_CAPACITY = 64 };

struct ring_send {
    int fd;
    struct slice bytes;
    ssize_t result; /* a count, or a negative errno value */
};

/* NULL where io_uring is missing or forbidden, as it is in Docker. */
struct ring *ring_create(void);
void ring_destroy(struct ring *ring);

/* At most RING_CAPACITY. False if the ring has failed, and must be destroyed; the sends that it did not
 * make report -EAGAIN. */
bool ring_send_all(struct ring *ring, struct ring_send *sends, size_t count);
