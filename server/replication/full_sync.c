#include "server/replication/internal.h"

static void on_rescued(struct waiter *waiter, const struct outcome *outcome);
static void on_installed(struct waiter *waiter, const struct outcome *outcome);

void full_sync_init(struct full_sync *sync) {
    *sync =
        (struct full_sync){.snapshot.fd = -1, .install.notify = on_installed, .rescue.notify = on_rescued};
}

static void change_state(struct full_sync *sync, enum full_sync_state from, enum full_sync_state to) {
    assert(sync->state == from);
    sync->state = to;
}

void full_sync_cancel(struct replication *replication) {
    struct full_sync *sync = &replication->full_sync;
    waiter_detach(&sync->install);
    if (sync->state == FULL_SYNC_INSTALLING) history_withdraw_restores(replication->persistence, "cancelled");
    spool_destroy(sync->spool);
    conversion_end(sync->conversion);
    closer_close_draft(replication->closer, &sync->snapshot);
    sync->spool = NULL;
    sync->conversion = NULL;
    sync->state = FULL_SYNC_NONE;
}

/* Rescuing. */

static void on_rescued(struct waiter *waiter, const struct outcome *outcome) {
    struct full_sync *sync = CONTAINER_OF(waiter, struct full_sync, rescue);
    sync->rescue_state = outcome->failure ? RESCUE_NONE : RESCUE_DONE;
    if (!outcome->failure) return;
    sync->has_failed = true;
    error_set(&sync->failure, 0,
              "it lacks writes that this server has, and Firn %s. With replica-rescue-snapshots 0 they are "
              "given up",
              outcome->failure->text);
}

void full_sync_forget_rescue(struct replication *replication) {
    waiter_detach(&replication->full_sync.rescue);
    replication->full_sync.rescue_state = RESCUE_NONE;
}

static bool rescue(struct replication *replication, struct error *error) {
    const struct settings *settings = replication->settings;
    struct full_sync *sync = &replication->full_sync;
    if (sync->rescue_state != RESCUE_NONE || keyspace_count_all_keys(replication->keys) == 0) return true;
    if (!settings_store_data(settings) || settings->replica_rescue_snapshots == 0) {
        report_warning(settings, "The primary lacks writes that this server has, and they will not be kept");
        return true;
    }
    if (!history_rescue(replication->persistence, &sync->rescue, error)) return false;
    sync->rescue_state = RESCUE_RUNNING;
    return true;
}

/* Receiving. */

bool full_sync_begin(struct replication *replication, bool loses_writes, struct fault *fault) {
    struct full_sync *sync = &replication->full_sync;
    change_state(sync, FULL_SYNC_NONE, FULL_SYNC_RECEIVING);
    sync->total_bytes = -1;
    sync->received_bytes = 0;
    sync->loses_writes = loses_writes;
    sync->has_failed = false;
    sync->spool = spool_create(replication->io, replication->closer,
                               persistence_directory(replication->persistence), &fault->cause);
    if (sync->spool && (!loses_writes || rescue(replication, &fault->cause))) return true;
    fail_with(fault, FAULT_COSTLY, "a full sync needs the data directory: %s", fault->cause.text);
    return false;
}

void full_sync_expect_bytes(struct full_sync *sync, uint64_t size) {
    sync->total_bytes = (int64_t)size;
}

bool full_sync_check(const struct full_sync *sync, struct fault *fault) {
    if (sync->has_failed)
        fail_with(fault, FAULT_COSTLY, "%s", sync->failure.text);
    else if (sync->spool && !spool_check(sync->spool, &fault->cause))
        fail_with(fault, FAULT_COSTLY, "its snapshot cannot be stored here: %s", fault->cause.text);
    else
        return true;
    return false;
}

enum progress full_sync_take(struct full_sync *sync, struct slice bytes) {
    assert(sync->state == FULL_SYNC_RECEIVING);
    if (!spool_has_room(sync->spool)) return PROGRESS_WAITS;
    spool_append(sync->spool, bytes);
    sync->received_bytes += bytes.length;
    return PROGRESS_MADE;
}

void full_sync_end_snapshot(struct full_sync *sync, const struct lineage *lineage) {
    change_state(sync, FULL_SYNC_RECEIVING, FULL_SYNC_SETTLING);
    sync->is_rdb = false;
    sync->lineage = *lineage;
}

/* Firn's effects are its own, so what follows is a history of its own too. If writes are lost it has no
 * ancestors, which tells this server's replicas to rescue theirs. */
void full_sync_end_rdb(struct replication *replication, struct position position) {
    struct full_sync *sync = &replication->full_sync;
    struct random random = random_from_system();
    change_state(sync, FULL_SYNC_RECEIVING, FULL_SYNC_SETTLING);
    sync->is_rdb = true;
    sync->lineage = *replication_lineage(replication);
    lineage_jump(&sync->lineage, &random);
    if (sync->loses_writes) sync->lineage.ancestor_count = 0;
    sync->lineage.upstream =
        (struct upstream){.position = position, .noted_at = sync->lineage.position.offset};
}

/* From a file to the data. Each of these is PROGRESS_MADE when it has moved to the next state. */

static enum progress settle(struct replication *replication, struct fault *fault) {
    struct full_sync *sync = &replication->full_sync;
    if (!spool_settle(sync->spool)) return PROGRESS_WAITS;
    struct draft file = spool_take_file(sync->spool);
    spool_destroy(sync->spool);
    sync->spool = NULL;
    if (!sync->is_rdb) {
        sync->snapshot = file;
        change_state(sync, FULL_SYNC_SETTLING, FULL_SYNC_AWAITS_RESCUE);
        return PROGRESS_MADE;
    }
    change_state(sync, FULL_SYNC_SETTLING, FULL_SYNC_CONVERTING);
    sync->conversion = conversion_start(replication->io, replication->closer, file, replication->settings);
    return sync->conversion ? PROGRESS_MADE : fail_with(fault, FAULT_COSTLY, "out of memory");
}

static enum progress convert(struct replication *replication, struct fault *fault) {
    struct full_sync *sync = &replication->full_sync;
    struct converted converted;
    enum progress progress = conversion_check(sync->conversion, &converted, fault);
    if (progress != PROGRESS_MADE) return progress;
    conversion_end(sync->conversion);
    sync->conversion = NULL;
    sync->snapshot = converted.snapshot;
    sync->lineage.upstream.db = converted.stream_db;
    if (converted.skipped_keys > 0)
        report_warning(replication->settings, "Leaving out what Firn lacks: %s", converted.skipped.text);
    follower_note_skipped_keys(replication, converted.skipped_keys);
    change_state(sync, FULL_SYNC_CONVERTING, FULL_SYNC_AWAITS_RESCUE);
    return PROGRESS_MADE;
}

/* The primary reads only the header of what it sends, so any fault in the rest is its file's. */
static enum progress install(struct replication *replication, struct fault *fault) {
    struct full_sync *sync = &replication->full_sync;
    if (sync->rescue_state == RESCUE_RUNNING) return PROGRESS_WAITS;
    struct draft snapshot = sync->snapshot;
    sync->snapshot.fd = -1;
    if (sync->is_rdb)
        verification_cancel(replication);
    else
        verification_prepare(replication, snapshot.fd);
    if (!history_install(replication->persistence, snapshot, &sync->lineage, &sync->install, &fault->cause))
        return fail_with(fault, FAULT_COSTLY, "%s", fault->cause.text);
    change_state(sync, FULL_SYNC_AWAITS_RESCUE, FULL_SYNC_INSTALLING);
    return PROGRESS_MADE;
}

static void on_installed(struct waiter *waiter, const struct outcome *outcome) {
    struct replication *replication = CONTAINER_OF(waiter, struct replication, full_sync.install);
    struct full_sync *sync = &replication->full_sync;
    if (outcome->failure) {
        sync->has_failed = true;
        error_set(&sync->failure, 0, "its snapshot cannot be installed: %s", outcome->failure->text);
        return;
    }
    change_state(sync, FULL_SYNC_INSTALLING, FULL_SYNC_NONE);
    full_sync_forget_rescue(replication);
    verification_arm(replication);
    replication_note_author(replication, sync->is_rdb);
    follower_note_install(replication);
}

enum progress full_sync_continue(struct replication *replication, struct fault *fault) {
    struct full_sync *sync = &replication->full_sync;
    enum progress progress = PROGRESS_MADE;
    while (progress == PROGRESS_MADE && sync->state != FULL_SYNC_NONE) {
        if (!full_sync_check(sync, fault)) {
            /* It may be the file that is at fault, so the primary must not send the same again. */
            if (sync->state == FULL_SYNC_INSTALLING && !sync->is_rdb) fault->kind = FAULT_DAMAGE;
            return PROGRESS_FAILED;
        }
        switch (sync->state) {
        case FULL_SYNC_SETTLING: progress = settle(replication, fault); break;
        case FULL_SYNC_CONVERTING: progress = convert(replication, fault); break;
        case FULL_SYNC_AWAITS_RESCUE: progress = install(replication, fault); break;
        default: progress = PROGRESS_WAITS;
        }
    }
    return progress;
}
