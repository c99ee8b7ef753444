#include "server/replication/internal.h"

size_t quorum_count_good(const struct replication *replication) {
    size_t count = 0;
    LIST_FOR_EACH (link, &replication->replicas.all)
        count += replica_is_good(replica_at(link), replication->settings);
    return count;
}

/* A replica that has connected again must not count twice while its old link lingers. */
static bool is_superseded(const struct replication *replication, const struct replica *replica) {
    for (struct list *link = replica->entry.next; link != &replication->replicas.all; link = link->next)
        if (endpoint_equals(&replica_at(link)->announced, &replica->announced)) return true;
    return false;
}

/* One whose disk is stuck still answers, and would hold up every write for ever. */
static bool keeps_logging(const struct replica *replica, const struct settings *settings) {
    int64_t patience =
        settings->min_replicas_max_lag > 0 ? settings->min_replicas_max_lag : settings->repl_timeout;
    return replica->is_logging && replica_is_good(replica, settings) &&
           !ticks_exceed(replica->stalled_ticks, patience);
}

/* Gives what each replica that counts has logged, highest first. */
static size_t list_logged(const struct replication *replication, uint64_t logged[MOST_REPLICAS]) {
    size_t count = 0;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        if (!keeps_logging(replica, replication->settings) || is_superseded(replication, replica)) continue;
        size_t at = count++;
        for (; at > 0 && logged[at - 1] < replica->logged; at--) logged[at] = logged[at - 1];
        logged[at] = replica->logged;
    }
    return count;
}

size_t quorum_count_sync(const struct replication *replication) {
    uint64_t logged[MOST_REPLICAS];
    return list_logged(replication, logged);
}

/* False if too few count. */
static bool confirm(struct replication *replication) {
    size_t needed = (size_t)replication->settings->min_sync_replicas;
    struct quorum *quorum = &replication->quorum;
    uint64_t logged[MOST_REPLICAS];
    if (quorum->state == QUORUM_LOST) return false;
    if (needed == 0) {
        quorum->state = QUORUM_NONE;
        commit_confirm(replication->commit, ALL_CONFIRMED);
        return true;
    }
    if (replication_is_replica(replication) || list_logged(replication, logged) < needed) {
        quorum->state = quorum->state == QUORUM_HELD ? QUORUM_LOST : QUORUM_NONE;
        return false;
    }
    if (quorum->state == QUORUM_NONE && replication->standing->write_bar != WRITES_ALLOWED) {
        quorum->state = QUORUM_AWAITED;
        quorum->awaited = replication_offset(replication);
    }
    if (quorum->state == QUORUM_AWAITED && logged[needed - 1] < quorum->awaited) return false;
    quorum->state = QUORUM_HELD;
    quorum->confirmed = logged[needed - 1];
    commit_confirm(replication->commit, quorum->confirmed);
    return true;
}

bool replication_has_confirmed(const struct replication *replication, uint64_t offset) {
    if (replication->settings->min_sync_replicas == 0) return true;
    return replication->quorum.state == QUORUM_HELD && replication->quorum.confirmed >= offset;
}

bool quorum_has_unconfirmed(struct replication *replication) {
    return replication->quorum.state == QUORUM_HELD &&
           !replication_has_confirmed(replication, replication_offset(replication));
}

enum write_bar quorum_review(struct replication *replication) {
    const struct settings *settings = replication->settings;
    bool has_sync_replicas = confirm(replication);
    if (replication_is_replica(replication)) return WRITES_BARRED_ON_REPLICA;
    /* As in Redis, a lag of 0 turns that setting off. */
    if (settings->min_replicas_max_lag > 0 &&
        quorum_count_good(replication) < (size_t)settings->min_replicas_to_write)
        return WRITES_LACK_REPLICAS;
    return has_sync_replicas ? WRITES_ALLOWED : WRITES_LACK_SYNC_REPLICAS;
}

/* What was confirmed before the loss is still answered. From then on no write is taken, and so none waits. */
void quorum_advance(struct replication *replication) {
    if (LIKELY(replication->quorum.state != QUORUM_LOST)) return;
    commit_flush(replication->commit);
    replication->events.abandon_replies(replication->events.context);
    commit_confirm(replication->commit, ALL_CONFIRMED);
    replication->quorum.state = QUORUM_NONE;
    replication_review(replication);
}
