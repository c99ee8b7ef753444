/* The older part of a long backlog of output, in buffers that are freed as they are sent. One buffer for all
 * of it would have to keep what has been sent, or to move the rest. */
#pragma once

#include "common/buffer.h"
#include "common/list.h"

struct outbox {
    struct list parts; /* oldest first */
    size_t unsent_bytes, memory;
};

void outbox_init(struct outbox *outbox);
void outbox_clear(struct outbox *outbox);

/* Takes over `buffer`, for its bytes from `sent` up to `end`. False, with the buffer as it was, when memory
 * has run out. */
bool outbox_add(struct outbox *outbox, struct buffer *buffer, size_t sent, size_t end);

/* For one that is not empty: the bytes to send next, and that so many of them have been. */
struct slice outbox_front(const struct outbox *outbox);
void outbox_advance(struct outbox *outbox, size_t sent);
