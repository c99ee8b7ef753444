/* What min-replicas-to-write and min-sync-replicas ask: whether writes are taken, and when their replies
 * leave. */
#pragma once

#include <stdint.h>

#include "server/replication/standing.h"

struct replication;

struct quorum {
    /* NONE -> AWAITED -> HELD -> LOST -> NONE. Only a server that was taking writes already skips AWAITED,
     * and the two in the middle can also go straight back to NONE. */
    enum quorum_state {
        QUORUM_NONE, /* no reply waits for replicas: none is needed, or no write is taken */
        /* Enough count, but lack writes that were never confirmed. A client that tried one of those again
         * might change nothing, and be answered at once. */
        QUORUM_AWAITED,
        QUORUM_HELD,
        QUORUM_LOST, /* replies that were waiting never will be confirmed, and have yet to be abandoned */
    } state;
    uint64_t awaited, confirmed; /* offsets, for those two states */
};

/* Also tells the commit stream how far the replicas have confirmed it. */
enum write_bar quorum_review(struct replication *replication);

/* Between units. */
void quorum_advance(struct replication *replication);

bool quorum_has_unconfirmed(struct replication *replication);
size_t quorum_count_good(const struct replication *replication);
size_t quorum_count_sync(const struct replication *replication);
