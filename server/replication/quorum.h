/* What min-replicas-to-write and min-sync-replicas ask: whether writes are taken, and when their replies
 * leave. */
#pragma once

#include <stdint.h>

#include "server/replication/standing.h"

struct replication;

struct quorum {
    /* NONE -> HELD -> LOST -> NONE, and HELD -> NONE when the setting is turned off. */
    enum quorum_state {
        QUORUM_NONE, /* no reply waits for replicas: none is needed, or no write is taken */
        QUORUM_HELD,
        QUORUM_LOST, /* replies that were waiting never will be confirmed, and have yet to be abandoned */
    } state;
    uint64_t confirmed; /* while it is held */
};

/* Also tells the commit stream how far the replicas have confirmed it. */
enum write_bar quorum_review(struct replication *replication);

/* Between units. */
void quorum_advance(struct replication *replication);

bool quorum_has_unconfirmed(struct replication *replication);
size_t quorum_count_good(const struct replication *replication);
size_t quorum_count_sync(const struct replication *replication);
