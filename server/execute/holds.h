/* A session's replies that may not leave yet. commit.h decides when they may; this only keeps their places.
 *
 * A hold begins at the reply to a write, and covers the replies after it up to the next hold. The session
 * goes on running requests meanwhile, so each hold has its own offset: with only the latest, a steady
 * pipeline would never get an answer. */
#pragma once

#include <stdint.h>

#include "common/error.h"
#include "common/list.h"
#include "server/net/connection.h"

struct keyspace;
struct session;

/* Past this many, the last one grows instead. That delays its replies by a sync at most. */
enum { MOST_HOLDS = 4 };

struct holds {
    size_t count;
    struct hold {
        uint64_t offset; /* in the commit stream */
        struct reply_place place;
        /* The session as that write left it. A later change to it cannot be taken back. */
        const struct keyspace *keys;
        unsigned db;
        bool resp3;
    } items[MOST_HOLDS];      /* oldest first */
    bool has_unpaired_output; /* what is held is not one reply for each request */
    struct list link;         /* in the executor's list while there are any */
};

void holds_init(struct holds *holds);

static inline void holds_note_unpaired_output(struct holds *holds) {
    holds->has_unpaired_output = true;
}

/* Holds the reply to the present request, which begins at `mark`. */
void holds_add(struct session *session, size_t mark, uint64_t offset);

/* The same for a reply that a wait owed, whose request has been counted as run already. */
void holds_add_late(struct session *session, size_t mark, uint64_t offset);

/* For one whose checkpoint has been saved, and that must now wait as any other write does. */
void holds_wait_for_stream(struct session *session);

/* As commit_listener's `decide`. */
void holds_decide(struct session *session, uint64_t offset, const struct error *refusal);

/* Whether the system has the write, and the reply is held all the same. */
bool holds_wait_for_sync(const struct session *session);

/* For a session whose connection has closed. */
void holds_clear(struct holds *holds);
