/* A replica's side of a full sync: a file arrives, and becomes the data. Until then the old data is served.
 *
 *   RECEIVING -> SETTLING -> CONVERTING, if it is an RDB file -> AWAITS_RESCUE -> INSTALLING -> NONE */
#pragma once

#include "server/persist/waiter.h"
#include "server/replication/conversion.h"
#include "server/replication/source.h"
#include "server/replication/spool.h"
#include "storage/log/lineage.h"

struct full_sync {
    enum full_sync_state {
        FULL_SYNC_NONE,
        FULL_SYNC_RECEIVING,
        FULL_SYNC_SETTLING,
        FULL_SYNC_CONVERTING,
        FULL_SYNC_AWAITS_RESCUE,
        FULL_SYNC_INSTALLING,
    } state;
    int64_t total_bytes; /* -1 while it is not known */
    uint64_t received_bytes;
    struct spool *spool;
    bool loses_writes, is_rdb;
    struct conversion *conversion;
    struct draft snapshot;
    struct lineage lineage;
    struct waiter install;

    /* It outlasts an attempt, so that the same data is not saved for each. */
    enum { RESCUE_NONE, RESCUE_RUNNING, RESCUE_DONE } rescue_state;
    struct waiter rescue;

    bool has_failed;
    struct error failure;
};

void full_sync_init(struct full_sync *sync);

/* `loses_writes` says that the primary's data does not include this server's. */
bool full_sync_begin(struct replication *replication, bool loses_writes, struct fault *fault);
void full_sync_expect_bytes(struct full_sync *sync, uint64_t size);

/* While it is receiving. The second takes nothing, and waits, while the disk is behind. */
bool full_sync_check(const struct full_sync *sync, struct fault *fault);
enum progress full_sync_take(struct full_sync *sync, struct slice bytes);

/* The file is whole: a snapshot with this lineage, or an RDB file as of this position in Redis's stream. */
void full_sync_end_snapshot(struct full_sync *sync, const struct lineage *lineage);
void full_sync_end_rdb(struct replication *replication, struct position position);

/* From then on. PROGRESS_MADE once the data has been replaced. */
enum progress full_sync_continue(struct replication *replication, struct fault *fault);

/* Harmless if none is under way. */
void full_sync_cancel(struct replication *replication);

/* The data is about to change, so any rescue of it no longer counts. */
void full_sync_forget_rescue(struct replication *replication);
