/* The server's role, and this layer's share of the loop. */
#include <inttypes.h>
#include <stdlib.h>

#include "server/replication/internal.h"

struct replication *replication_create(const struct replication_parts *parts) {
    struct replication *replication = malloc(sizeof *replication);
    if (!replication) return NULL;
    *replication = (struct replication){.settings = parts->settings,
                                        .standing = parts->standing,
                                        .stats = parts->stats,
                                        .keys = parts->keys,
                                        .io = parts->io,
                                        .closer = parts->closer,
                                        .descriptors = parts->descriptors,
                                        .network = parts->network,
                                        .commit = parts->commit,
                                        .persistence = parts->persistence,
                                        .change_primary = parts->change_primary,
                                        .context = parts->context};
    replicas_init(&replication->replicas, replication_now_us(replication));
    full_sync_init(&replication->full_sync);
    verification_init(&replication->verification);
    replication_review(replication);
    return replication;
}

void replication_stop(struct replication *replication) {
    replication->is_running = false;
    follower_stop(replication);
    verification_cancel(replication);
    replicas_stop(replication);
}

void replication_destroy(struct replication *replication) {
    free(replication);
}

/* The role. */

static enum read_bar find_read_bar(const struct replication *replication) {
    if (!replication_is_replica(replication)) return READS_ALLOWED;
    if (replication->follower.data_is_unsound) return READS_BARRED_AS_UNSOUND;
    if (replication->settings->replica_serve_stale_data || follower_is_in_step(replication))
        return READS_ALLOWED;
    return READS_BARRED_AS_STALE;
}

void replication_review(struct replication *replication) {
    struct standing *standing = replication->standing;
    standing->write_bar = quorum_review(replication);
    standing->read_bar = find_read_bar(replication);
    standing->pauses_writes = replication->failover.state != FAILOVER_NONE;
}

void replication_note_author(struct replication *replication, bool is_author) {
    replication->is_author = is_author;
}

void replication_fork(struct replication *replication) {
    history_fork(replication->persistence);
    replication->is_author = true;
}

void replication_become_author(struct replication *replication) {
    if (!replication->is_author) replication_fork(replication);
}

/* Data with no history needs none until a replica comes. A transaction that has written was the author's, and
 * its unit must not be cut. */
static void take_up_writing(struct replication *replication) {
    if (lineage_exists(replication_lineage(replication)) && !commit_unit_has_effects(replication->commit))
        replication_fork(replication);
}

static void take_role(struct replication *replication) {
    const struct endpoint *primary = &replication->settings->replicaof;
    keyspace_set_passive(replication->keys, replication_is_replica(replication));
    if (replication_is_replica(replication)) {
        report_notice(replication->settings, "Following the primary at %s:%" PRId64, primary->host,
                      primary->port);
        follower_start(replication);
    } else {
        follower_forget_faults(replication);
        take_up_writing(replication);
    }
    replication_review(replication);
}

void replication_start(struct replication *replication, struct replication_events events) {
    replication->events = events;
    replication->is_running = true;
    const struct lineage *lineage = replication_lineage(replication);
    if (lineage_exists(lineage) && lineage_is_spoiled(lineage)) follower_note_unsound_data(replication);
    take_role(replication);
    replicas_demand_backlog(replication);
}

bool replication_set_primary(struct replication *replication, const struct endpoint *primary) {
    if (endpoint_equals(primary, &replication->settings->replicaof)) {
        follower_retry_now(replication);
        return false;
    }
    follower_stop(replication);
    history_withdraw_restores(replication->persistence, "the server has become a replica");
    replication->change_primary(replication->context, primary);
    if (!replication_is_replica(replication))
        report_notice(replication->settings, "This server is now a primary");
    take_role(replication);
    replication->events.on_role_changed(replication->events.context);
    return true;
}

void replication_follow_settings(struct replication *replication) {
    if (replication->is_running) follower_follow_settings(replication);
    replication_review(replication);
}

uint64_t replication_offset(struct replication *replication) {
    return replication_lineage(replication)->position.offset;
}

/* The loop. */

static bool is_idle(const struct replication *replication) {
    return LIKELY(replication->replicas.count == 0 && replication->follower.state == FOLLOWER_OFF);
}

void replication_serve(struct replication *replication) {
    if (is_idle(replication)) return;
    replicas_listen(replication);
    follower_serve(replication);
}

void replication_advance(struct replication *replication) {
    failover_advance(replication);
    quorum_advance(replication);
}

static void count_memory(struct replication *replication) {
    replication->standing->buffer_bytes = replicas_memory(replication) + follower_memory(replication);
}

void replication_flush(struct replication *replication) {
    if (is_idle(replication)) return;
    replicas_feed(replication);
    follower_flush(replication);
    count_memory(replication);
}

void replication_tick(struct replication *replication) {
    if (!replication->is_running) return;
    replicas_tick(replication);
    follower_tick(replication);
    verification_tick(replication);
    replication_review(replication);
    count_memory(replication);
}

bool replication_has_work(const struct replication *replication) {
    if (replication->quorum.state == QUORUM_LOST) return true;
    return !is_idle(replication) && (replication->replicas.have_more || follower_has_work(replication));
}

void replication_visit_peers(struct replication *replication,
                             bool (*visit)(void *context, const struct peer *peer), void *context) {
    const struct link *to_primary = replication->follower.link;
    if (to_primary && visit(context, &(struct peer){true, link_status(to_primary)}))
        follower_drop_link(replication, "CLIENT KILL");
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        if (visit(context, &(struct peer){false, link_status(replica->link), replica->user_id}))
            replica_drop(replication, replica, "CLIENT KILL");
    }
}
