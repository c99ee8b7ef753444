/* A turn of the loop goes: poll the sockets; read from every client that is ready and run its requests
 * (net/intake.c); write the log, then the replies (net/outflow.c); then do a slice of background work. */
#pragma once

#include <uv.h>

struct server;

struct turn {
    uv_prepare_t before_poll;
    uv_check_t after_poll;
    uv_idle_t keep_turning; /* active while there is work that no socket will announce */
    uint64_t serving_since; /* on the stopwatch */
    int64_t serving_us;     /* what clients took before the last slice */
    int64_t overrun_us;     /* what background work still owes them */
};

void turn_start(struct server *server);

/* Does the upkeep that writes have earned. In a long turn it also gives background work a slice, so that its
 * share does not shrink as the clients grow in number. */
void turn_between_batches(struct server *server);

void turn_stop(struct turn *turn);
