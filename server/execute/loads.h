/* The executor's part in loading large collections from snapshots, which upkeep does: fetching their cold
 * pages, and waking the requests that wait for them. */
#pragma once

#include <stdint.h>

struct executor;
struct fetch;

struct load_watch {
    struct fetch *fetch; /* under way, or NULL */
    uint64_t ended;      /* the keyspace's count, when requests were last woken */
};

/* After each step of upkeep. Takes the gate's wants if they are a load's. */
void loads_follow_step(struct executor *executor);

/* Each request that waits is run again, which keeps what has been loaded for it so far from being dropped. */
void loads_tick(struct executor *executor);

void loads_stop(struct executor *executor);
