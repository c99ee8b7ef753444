/* Keys on their way to one client in one message. Most repeats are left out, since a popular key may be
 * written thousands of times in a turn. */
#pragma once

#include "proto/reply.h"

enum { KEY_BATCH_RECALLED = 128 };

/* All zeros is empty. */
struct key_batch {
    struct reply bulks; /* a lack of memory sets its `failed` */
    size_t count;
    struct recalled_key {
        size_t end, length;         /* of its bulk string, and of the key */
    } recalled[KEY_BATCH_RECALLED]; /* by hash */
};

void key_batch_add(struct key_batch *batch, struct slice key);

/* Harmless for NULL. */
void key_batch_destroy(struct key_batch *batch);
