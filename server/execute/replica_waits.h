/* Clients that wait for replicas, and what becomes of waits when the role changes. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct call;
struct executor;
struct session;

/* A session's side. */
struct replica_wait {
    uint64_t offset;
    int64_t count; /* for WAIT */
    bool is_for_restore;
};

/* WAIT. Replies with how many replicas have all the writes so far, once enough have or the time is up. */
void call_wait_for_replicas(struct call *call, int64_t count, int64_t timeout_ms);

/* A restore is in no log, so its reply cannot be held as a write's is. It gets its OK once min-sync-replicas
 * have the new data. If they do not within repl-timeout, the connection is closed. */
void replica_waits_confirm_restore(struct session *session);

/* After replicas have acknowledged more. */
void replica_waits_review(struct executor *executor);

/* For a primary that has become a replica: tells the clients that wait for elements or for replicas, and
 * closes. */
void replica_waits_unblock_all(struct executor *executor);

/* Closes each connection that has replies held, once it has been sent those before. */
void replica_waits_abandon_held(struct executor *executor);
