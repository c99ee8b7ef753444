/* INFO replication and ROLE, with Redis's names and in its order, since Sentinel and clients read them. */
#include <inttypes.h>

#include "server/observe/fields.h"
#include "server/replication/internal.h"

/* A replica of a Redis gives its place in that server's terms, so that the two can be compared. */
static struct position shown_position(const struct replication *replication) {
    const struct lineage *lineage = replication_lineage(replication);
    const struct upstream *upstream = lineage_upstream(lineage);
    const struct dialect *dialect = replication->follower.dialect;
    if (replication_is_replica(replication) && dialect != &firn_dialect && upstream)
        return upstream->position;
    if (replication_is_replica(replication) && dialect == &redis_dialect) return (struct position){0};
    return lineage_exists(lineage) ? lineage->position : (struct position){0};
}

static bool is_syncing(const struct replication *replication) {
    return replication->follower.state == FOLLOWER_FOLLOWING && !follower_has_copy(replication);
}

static void describe_transfer(const struct replication *replication, struct buffer *out) {
    const struct full_sync *sync = &replication->full_sync;
    int64_t received = (int64_t)sync->received_bytes;
    field_signed(out, "master_sync_total_bytes", sync->total_bytes);
    field_signed(out, "master_sync_read_bytes", received);
    field_signed(out, "master_sync_left_bytes", sync->total_bytes < 0 ? -1 : sync->total_bytes - received);
    field_decimal(out, "master_sync_perc",
                  sync->total_bytes > 0 ? 100.0 * (double)received / (double)sync->total_bytes : 0);
    field_number(out, "master_sync_last_io_seconds_ago",
                 link_status(replication->follower.link).idle_ms / 1000);
}

static int64_t seconds_down(const struct replication *replication) {
    int64_t since_us = replication->follower.last_in_step_us;
    return since_us ? (replication_now_us(replication) - since_us) / 1000000 : -1;
}

/* Sentinel promotes any replica whose priority is not 0, and never asks whether it has the data or can store
 * it. */
static int64_t priority(const struct replication *replication) {
    bool is_fit = follower_has_copy(replication) && !commit_status(replication->commit).refuses_writes;
    return is_fit ? replication->settings->replica_priority : 0;
}

static void describe_primary(const struct replication *replication, struct buffer *out) {
    const struct settings *settings = replication->settings;
    const struct follower *follower = &replication->follower;
    bool is_up = follower_is_in_step(replication);
    field_text(out, "master_host", settings->replicaof.host);
    field_signed(out, "master_port", settings->replicaof.port);
    field_text(out, "master_link_status", is_up ? "up" : "down");
    field_signed(out, "master_last_io_seconds_ago",
                 is_up ? (int64_t)(link_status(follower->link).idle_ms / 1000) : -1);
    field_number(out, "master_sync_in_progress", is_syncing(replication));
    field_number(out, "slave_repl_offset", shown_position(replication).offset);
    if (is_syncing(replication)) describe_transfer(replication, out);
    if (!is_up) field_signed(out, "master_link_down_since_seconds", seconds_down(replication));
    field_signed(out, "slave_priority", priority(replication));
    field_number(out, "slave_read_only", 1);
    field_number(out, "replica_announced", settings->replica_announced);
    field_number(out, "replica_halted", follower->state == FOLLOWER_HALTED);
    field_number(out, "replica_skipped_keys", follower->skipped_keys);
    if (follower->last_fault.text[0]) field_text(out, "replica_last_error", follower->last_fault.text);
}

static const char *state_of(const struct replica *replica) {
    if (replica->is_online) return "online";
    return replica->feed.state == FEED_AWAITS_SNAPSHOT ? "wait_bgsave" : "send_bulk";
}

static void describe_replicas(const struct replication *replication, struct buffer *out) {
    const struct settings *settings = replication->settings;
    size_t number = 0;
    field_number(out, "connected_slaves", replication->replicas.count);
    if (settings->min_replicas_to_write > 0 && settings->min_replicas_max_lag > 0)
        field_number(out, "min_slaves_good_slaves", quorum_count_good(replication));
    if (settings->min_sync_replicas > 0)
        field_number(out, "min_sync_good_replicas", quorum_count_sync(replication));
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        buffer_printf(out, "slave%zu:ip=%s,port=%" PRId64 ",state=%s,offset=%" PRIu64 ",lag=%" PRIu64 "\r\n",
                      number++, replica->announced.host, replica->announced.port, state_of(replica),
                      replica->applied, replica->silent_ticks / TICKS_PER_SECOND);
    }
}

static void describe_history(const struct replication *replication, struct buffer *out) {
    const struct lineage *lineage = replication_lineage(replication);
    const struct backlog *backlog = history_backlog(replication->persistence);
    struct position position = shown_position(replication);
    bool has_parent =
        lineage->ancestor_count > 0 && history_equals(&position.history, &lineage->position.history);
    bool has_backlog = lineage_exists(lineage) && backlog->count > 0;
    field_text(out, "master_replid", history_text(&position.history).text);
    field_text(out, "master_replid2",
               history_text(has_parent ? &lineage->ancestors[0].history : &(struct history){{0}}).text);
    field_number(out, "master_repl_offset", position.offset);
    field_signed(out, "second_repl_offset", has_parent ? (int64_t)lineage->ancestors[0].offset + 1 : -1);
    field_number(out, "repl_backlog_active", has_backlog);
    field_signed(out, "repl_backlog_size", replication->settings->repl_backlog_size);
    field_number(out, "repl_backlog_first_byte_offset", has_backlog ? backlog->segments[0].start + 1 : 0);
    field_number(out, "repl_backlog_histlen", has_backlog ? backlog_length(backlog) : 0);
    field_number(out, "repl_lost_messages", replication->replicas.lost_messages);
}

void replication_describe(struct replication *replication, struct buffer *out) {
    static const char *const failover_states[] = {[FAILOVER_NONE] = "no-failover",
                                                  [FAILOVER_AWAITS_REPLICA] = "waiting-for-sync",
                                                  [FAILOVER_HANDS_OVER] = "failover-in-progress"};
    field_text(out, "role", replication_is_replica(replication) ? "slave" : "master");
    if (replication_is_replica(replication)) describe_primary(replication, out);
    describe_replicas(replication, out);
    field_text(out, "master_failover_state", failover_states[replication->failover.state]);
    describe_history(replication, out);
}

/* ROLE. */

static const char *link_state(const struct replication *replication) {
    switch (replication->follower.state) {
    case FOLLOWER_DIALING: return "connecting";
    case FOLLOWER_GREETING: return "handshake";
    case FOLLOWER_FOLLOWING: return is_syncing(replication) ? "sync" : "connected";
    default: return "connect";
    }
}

static void reply_as_replica(const struct replication *replication, struct reply *reply) {
    reply_array(reply, 5);
    reply_text(reply, "slave");
    reply_text(reply, replication->settings->replicaof.host);
    reply_integer(reply, replication->settings->replicaof.port);
    reply_text(reply, link_state(replication));
    reply_integer(reply, follower_is_in_step(replication) ? (int64_t)shown_position(replication).offset : -1);
}

static void reply_as_primary(const struct replication *replication, struct reply *reply) {
    reply_array(reply, 3);
    reply_text(reply, "master");
    reply_integer(reply, (int64_t)shown_position(replication).offset);
    reply_array(reply, replication_count_at(replication, 0));
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        if (!replica->is_online) continue;
        reply_array(reply, 3);
        reply_text(reply, replica->announced.host);
        reply_integer_as_text(reply, replica->announced.port);
        reply_integer_as_text(reply, (int64_t)replica->applied);
    }
}

void replication_reply_role(struct replication *replication, struct reply *reply) {
    if (replication_is_replica(replication))
        reply_as_replica(replication, reply);
    else
        reply_as_primary(replication, reply);
}
