/* A turn of the loop: poll the sockets; hear the replicas and the primary; read from every connection that is
 * ready and run its requests; write the log, then the replies; then do a slice of background work. */
#pragma once

#include <uv.h>

#include "server/net/network.h"

struct commit;
struct executor;
struct persistence;
struct replication;

struct turn {
    struct turn_parts {
        const struct stopwatch *stopwatch;
        struct network *network;
        struct commit *commit;
        struct persistence *persistence;
        struct replication *replication;
        struct executor *executor;
    } parts;

    uv_prepare_t before_poll;
    uv_check_t after_poll;
    uv_idle_t keep_turning; /* active while there is work that no socket will announce */
    uv_timer_t alarm;       /* ends the poll when a wait is due to time out */
    uint64_t serving_since; /* on the stopwatch */
    int64_t serving_us;     /* what clients took before the last slice */
    int64_t overrun_us;     /* what background work took beyond its share, and has yet to give back */
};

void turn_init(struct turn *turn, uv_loop_t *loop);
struct network_events turn_network_events(struct turn *turn);
void turn_start(struct turn *turn, const struct turn_parts *parts);
void turn_stop(struct turn *turn);
