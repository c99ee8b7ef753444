/* The replicas that are attached: hearing them, feeding them, and letting them go. */
#pragma once

#include "common/list.h"
#include "server/config/settings.h"
#include "server/replication/feed.h"
#include "server/replication/wire.h"

struct replication;

enum { MOST_REPLICAS = 128 };

struct replica {
    struct list entry;
    struct link *link;
    struct endpoint announced;
    uint64_t user_id;
    struct feed feed;
    struct wire_reader reader;

    bool is_online; /* it has acknowledged an offset, and so holds a copy */
    bool is_logging;
    uint64_t applied, logged;
    uint64_t silent_ticks;
    uint64_t stalled_ticks; /* for which it has had more to log, and has logged none */
    bool has_lost_messages;
};

static inline struct replica *replica_at(struct list *link) {
    return CONTAINER_OF(link, struct replica, entry);
}

struct replicas {
    struct list all; /* oldest first */
    size_t count;
    int64_t last_seen_us; /* when there last was one, or the start */
    uint64_t fed_offset;  /* where the backlog ended at the last feeding */
    bool have_more;       /* that feeding ran out of budget */
    uint64_t lost_messages;
    struct waiter snapshot; /* for the one that is being taken for them */
};

void replicas_init(struct replicas *replicas, int64_t now_us);
void replicas_stop(struct replication *replication);

/* Takes over the link. NULL when memory has run out. */
struct replica *replicas_add(struct replication *replication, struct link *link, struct endpoint announced,
                             struct feed feed);
void replica_drop(struct replication *replication, struct replica *replica, const char *reason);
void replicas_drop_all(struct replication *replication, const char *reason);

/* As replica_drop, but it first tries to tell the replica why, in a message of this name. */
void replica_dismiss(struct replication *replication, struct replica *replica, const char *name,
                     const char *reason);

void replicas_listen(struct replication *replication);
void replicas_feed(struct replication *replication);
void replicas_tick(struct replication *replication);

/* Between units: says how much backlog is to be kept. The second is for a replica that is on its way. */
void replicas_demand_backlog(struct replication *replication);
void replicas_expect_one(struct replication *replication);

size_t replicas_memory(const struct replication *replication);

/* Whether it is online, and has been heard within min-replicas-max-lag. */
bool replica_is_good(const struct replica *replica, const struct settings *settings);

/* attach.c: the waiter's function. */
void replicas_take_snapshot(struct waiter *waiter, const struct outcome *outcome);
