/* FAILOVER: pauses writes until a replica has them all, and then changes places with it. */
#pragma once

#include "server/replication/replication.h"

struct failover {
    enum failover_state state; /* NONE -> AWAITS_REPLICA -> HANDS_OVER, and from either back to NONE */
    struct failover_request request;
    int64_t started_us;
};

/* Between units. */
void failover_advance(struct replication *replication);

/* The replica has taken over. */
void failover_complete(struct replication *replication);
