/* Output that a client did not ask for: published messages, key events and invalidations.
 *
 * One can arise anywhere, even halfway through a change to the keyspace. So writing it only adds bytes. The
 * connection hears of them later, where it is safe for a limit to close some client. And a client whose own
 * request is under way gets them after that reply, which must stay whole, and which they may outdate. */
#pragma once

#include "common/list.h"
#include "proto/reply.h"

struct executor;
struct session;

struct pushes {
    struct list unsettled; /* sessions whose connections have not heard of their latest pushes */
    size_t unsettled_bytes;
    uint64_t round; /* from 1; it changes each time that they are settled */
    bool are_due;   /* for executor_deliver_pushes */
};

/* A session's side. */
struct push_queue {
    struct list link;
    struct reply deferred;
    size_t unsettled_bytes;
};

/* Where to write one push of about this many bytes. NULL if the client will get no more output. If it does
 * not fit, the output's failure must stand until it is settled, which closes the client. */
struct reply *push_begin(struct session *session, size_t bytes);

static inline bool pushes_are_unsettled(const struct push_queue *queue) {
    return list_is_linked(&queue->link);
}

/* These two may close any client. The first is for one with no reply half written, and the second leaves out
 * those whose requests are under way. */
void pushes_settle_one(struct session *session);
void pushes_settle(struct executor *executor);

/* For a session that has closed. */
void pushes_forget(struct session *session);
