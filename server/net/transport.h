/* Bytes in and out of one connection, plain or through TLS. Nothing here waits. */
#pragma once

#include <sys/types.h>

#include "common/error.h"
#include "common/slice.h"

struct client;

enum {
    TRANSPORT_WOULD_BLOCK = -1,
    TRANSPORT_FAILED = -2,
};

/* Each gives a count of bytes or one of the values above. A read gives 0 at the end of the input. */
ssize_t transport_read(struct client *client, char *to, size_t room);
ssize_t transport_write(struct client *client, struct slice bytes);

/* The same from a system call's result, with errors as negative errno values. */
static inline ssize_t transport_outcome(ssize_t result) {
    return result >= 0                             ? result
           : result == -EAGAIN || result == -EINTR ? TRANSPORT_WOULD_BLOCK
                                                   : TRANSPORT_FAILED;
}
