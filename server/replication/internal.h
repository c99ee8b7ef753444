/* What the files of this layer share. Each member has one file that changes it, named beside it. */
#pragma once

#include "server/observe/report.h"
#include "server/observe/stats.h"
#include "server/os/tick.h"
#include "server/persist/history.h"
#include "server/persist/persistence.h"
#include "server/replication/failover.h"
#include "server/replication/follower.h"
#include "server/replication/full_sync.h"
#include "server/replication/quorum.h"
#include "server/replication/replicas.h"
#include "server/replication/replication.h"
#include "server/replication/verification.h"

struct replication {
    const struct settings *settings;
    struct standing *standing;
    struct stats *stats;
    struct keyspace *keys;
    struct io *io;
    struct closer *closer;
    struct descriptors *descriptors;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;
    void (*change_primary)(void *context, const struct endpoint *primary);
    void *context;
    struct replication_events events; /* once it has started */

    /* replication.c */
    bool is_running;
    bool is_author; /* of the present history, and so free to add to it */

    struct replicas replicas;         /* replicas.c */
    struct quorum quorum;             /* quorum.c */
    struct failover failover;         /* failover.c */
    struct follower follower;         /* follower.c */
    struct full_sync full_sync;       /* full_sync.c */
    struct verification verification; /* verification.c */
};

static inline int64_t replication_now_us(const struct replication *replication) {
    return replication->io->now_us(replication->io);
}

static inline const struct lineage *replication_lineage(const struct replication *replication) {
    return history_lineage(replication->persistence);
}

static inline bool replication_is_replica(const struct replication *replication) {
    return settings_name_primary(replication->settings);
}

/* Silence is counted in ticks and not by the clock, so that a stall of our own loop is not held against a
 * peer. */
static inline bool ticks_exceed(uint64_t ticks, int64_t seconds) {
    return ticks > (uint64_t)seconds * TICKS_PER_SECOND;
}

/* replication.c */

/* After a change to anything that the standing depends on. */
void replication_review(struct replication *replication);

/* Begins a history that this server is the author of. */
void replication_fork(struct replication *replication);

/* Before this server adds effects of its own; and when it takes another's instead. */
void replication_become_author(struct replication *replication);
void replication_note_author(struct replication *replication, bool is_author);
