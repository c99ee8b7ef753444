#include <inttypes.h>
#include <stdlib.h>

#include "server/replication/internal.h"

#define LONGEST_UNREAD_BYTES (4 * KIB) /* a replica's messages are far shorter */
#define LEAST_BUDGET_BYTES (1 * MIB)

void replicas_init(struct replicas *replicas, int64_t now_us) {
    *replicas = (struct replicas){.last_seen_us = now_us, .snapshot.notify = replicas_take_snapshot};
    list_init(&replicas->all);
}

/* Coming and going. */

static void warn_of_namesake(struct replication *replication, const struct endpoint *announced) {
    if (replication->settings->min_sync_replicas == 0) return;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        if (!endpoint_equals(&replica_at(link)->announced, announced)) continue;
        report_warning(replication->settings,
                       "Two links come from %s:%" PRId64
                       ", and min-sync-replicas counts only the newer. If they are "
                       "two servers, give each its own replica-announce-ip or replica-announce-port",
                       announced->host, announced->port);
        return;
    }
}

struct replica *replicas_add(struct replication *replication, struct link *link, struct endpoint announced,
                             struct feed feed) {
    struct replica *replica = malloc(sizeof *replica);
    if (!replica) {
        link_close(link);
        return NULL;
    }
    warn_of_namesake(replication, &announced);
    *replica = (struct replica){.link = link, .announced = announced, .feed = feed};
    if (replication->replicas.count == 0)
        replication->replicas.fed_offset = history_backlog(replication->persistence)->end;
    list_append(&replication->replicas.all, &replica->entry);
    replication->replicas.count++;
    return replica;
}

static void close_snapshot(struct replication *replication, struct replica *replica) {
    int fd = feed_give_up_file(&replica->feed);
    if (fd < 0) return;
    closer_close(replication->closer, fd);
    descriptors_remove_file(replication->descriptors);
}

static void remove_replica(struct replication *replication, struct replica *replica) {
    list_remove(&replica->entry);
    replication->replicas.count--;
    close_snapshot(replication, replica);
    feed_end(&replica->feed);
    wire_reader_deinit(&replica->reader);
    link_close(replica->link);
    free(replica);
}

void replica_drop(struct replication *replication, struct replica *replica, const char *reason) {
    report_warning(replication->settings, "The replica at %s:%" PRId64 " is no longer attached: %s",
                   replica->announced.host, replica->announced.port, reason);
    remove_replica(replication, replica);
    replication_review(replication);
}

void replica_dismiss(struct replication *replication, struct replica *replica, const char *name,
                     const char *reason) {
    wire_begin(link_output(replica->link), name, 1);
    reply_text(link_output(replica->link), reason);
    link_send(replica->link);
    replica_drop(replication, replica, reason);
}

void replicas_drop_all(struct replication *replication, const char *reason) {
    LIST_FOR_EACH (link, &replication->replicas.all) replica_drop(replication, replica_at(link), reason);
}

void replicas_stop(struct replication *replication) {
    LIST_FOR_EACH (link, &replication->replicas.all) remove_replica(replication, replica_at(link));
    waiter_detach(&replication->replicas.snapshot);
}

/* Hearing. */

static bool take_acknowledgement(struct replication *replication, struct replica *replica,
                                 const struct message *message) {
    uint64_t offsets[2] = {0};
    bool is_logging = message_has_numbers(message, WIRE_ACK, offsets, 2);
    if (!is_logging && !message_has_numbers(message, WIRE_ACK, offsets, 1)) return false;
    if (replica->feed.state != FEED_SENDS_LOG || offsets[0] > replication_offset(replication) ||
        offsets[1] > offsets[0])
        return false;
    if (!replica->is_online)
        report_notice(replication->settings, "The replica at %s:%" PRId64 " is online",
                      replica->announced.host, replica->announced.port);
    if (!is_logging && (replica->is_logging || !replica->is_online) &&
        replication->settings->min_sync_replicas > 0)
        report_warning(replication->settings,
                       "The replica at %s:%" PRId64
                       " keeps no log, so it does not count for min-sync-replicas",
                       replica->announced.host, replica->announced.port);
    if (offsets[1] != replica->logged || !replica->is_online) replica->stalled_ticks = 0;
    replica->is_online = true;
    replica->is_logging = is_logging;
    replica->applied = offsets[0];
    replica->logged = offsets[1];
    return true;
}

/* False if it breaks the protocol. */
static bool take_messages(struct replication *replication, struct replica *replica) {
    struct message message;
    enum request_result result;
    while ((result = wire_read(&replica->reader, link_input(replica->link), &message)) == REQUEST_COMPLETE) {
        if (!message_is(&message, WIRE_ALIVE, 0) && !take_acknowledgement(replication, replica, &message))
            return false;
        link_consume(replica->link, message.size);
        replica->silent_ticks = 0;
    }
    return result == REQUEST_INCOMPLETE && link_input(replica->link).length <= LONGEST_UNREAD_BYTES;
}

void replicas_listen(struct replication *replication) {
    bool has_heard = false;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        bool has_spoken = link_receive(replica->link);
        has_heard |= has_spoken;
        if (has_spoken && !take_messages(replication, replica))
            replica_drop(replication, replica, "it has sent what no replica should");
        else if (link_failure(replica->link))
            replica_drop(replication, replica, link_failure(replica->link));
    }
    if (!has_heard) return;
    replication_review(replication);
    replication->events.on_acknowledged(replication->events.context);
}

/* Feeding. */

static int64_t ping_interval_us(const struct settings *settings) {
    return MIN(settings->repl_ping_replica_period * 1000000, settings->repl_timeout * 1000000 / 3);
}

/* The budget grows with what has been written since the last time, so that no load can outrun it. */
static struct feed_inputs gather_inputs(struct replication *replication) {
    const struct backlog *backlog = history_backlog(replication->persistence);
    uint64_t written = backlog->end - MIN(replication->replicas.fed_offset, backlog->end);
    replication->replicas.fed_offset = backlog->end;
    return (struct feed_inputs){.backlog = backlog,
                                .lineage = replication_lineage(replication),
                                .log_is_written = !commit_has_unwritten(replication->commit),
                                .now_us = replication_now_us(replication),
                                .ping_interval_us = ping_interval_us(replication->settings),
                                .budget_bytes = LEAST_BUDGET_BYTES + written};
}

void replicas_feed(struct replication *replication) {
    struct feed_inputs inputs = gather_inputs(replication);
    replication->replicas.have_more = false;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        enum feed_result result = feed_pump(&replica->feed, replica->link, &inputs);
        if (replica->feed.state == FEED_SENDS_LOG) close_snapshot(replication, replica);
        if (result == FEED_HAS_MORE) replication->replicas.have_more = true;
        if (result == FEED_IS_LOST)
            replica_drop(replication, replica,
                         history_equals(&replica->feed.told, &inputs.lineage->position.history)
                             ? "the backlog no longer has what it needs"
                             : "the data has been replaced");
        if (result == FEED_MET_DAMAGE)
            replica_dismiss(replication, replica, WIRE_DAMAGED, "the primary cannot read back its own files");
    }
}

void replication_relay(struct replication *replication, const struct published *published) {
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        if (feed_relay(&replica->feed, published)) continue;
        replication->replicas.lost_messages++;
        if (!replica->has_lost_messages)
            report_warning(replication->settings,
                           "The replica at %s:%" PRId64 " is too far behind to get every published message",
                           replica->announced.host, replica->announced.port);
        replica->has_lost_messages = true;
    }
}

/* Time. */

static bool backlog_is_wanted(struct replication *replication) {
    int64_t ttl = replication->settings->repl_backlog_ttl;
    if (!lineage_exists(replication_lineage(replication))) return false;
    return ttl == 0 || replication_now_us(replication) - replication->replicas.last_seen_us < ttl * 1000000;
}

/* A replica keeps a backlog too, for its fellows should it be promoted. */
void replicas_demand_backlog(struct replication *replication) {
    struct replicas *replicas = &replication->replicas;
    if (replicas->count > 0 || replication_is_replica(replication))
        replicas->last_seen_us = replication_now_us(replication);
    struct backlog_demand demand = {backlog_is_wanted(replication), NO_SERIAL};
    LIST_FOR_EACH (link, &replicas->all) {
        const struct cursor *cursor = &replica_at(link)->feed.cursor;
        if (cursor_has_passed(cursor,
                              (struct log_place){demand.first_read_serial, demand.first_read_file_offset}))
            continue;
        demand.first_read_serial = cursor->place.serial;
        demand.first_read_file_offset = cursor->place.file_offset;
    }
    history_demand_backlog(replication->persistence, demand);
}

void replicas_expect_one(struct replication *replication) {
    replication->replicas.last_seen_us = replication_now_us(replication);
    replicas_demand_backlog(replication);
}

void replicas_tick(struct replication *replication) {
    uint64_t written = history_backlog(replication->persistence)->end;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        replica->stalled_ticks += replica->logged < written;
        if (ticks_exceed(++replica->silent_ticks, replication->settings->repl_timeout))
            replica_drop(replication, replica, "nothing was heard from it within repl-timeout");
    }
    replicas_demand_backlog(replication);
}

/* Asking. */

bool replica_is_good(const struct replica *replica, const struct settings *settings) {
    int64_t lag = (int64_t)(replica->silent_ticks / TICKS_PER_SECOND);
    return replica->is_online &&
           (settings->min_replicas_max_lag == 0 || lag <= settings->min_replicas_max_lag);
}

size_t replication_count_at(const struct replication *replication, uint64_t offset) {
    size_t count = 0;
    LIST_FOR_EACH (link, &replication->replicas.all)
        count += replica_at(link)->is_online && replica_at(link)->applied >= offset;
    return count;
}

/* One that is still being copied could not catch up in any time that is worth waiting. */
bool replication_has_lagging_replica(struct replication *replication) {
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        if (replica->feed.state == FEED_SENDS_LOG && replica->applied < replication_offset(replication))
            return true;
    }
    return false;
}

size_t replicas_memory(const struct replication *replication) {
    size_t bytes = 0;
    LIST_FOR_EACH (link, &replication->replicas.all)
        bytes += sizeof(struct replica) + link_memory(replica_at(link)->link) +
                 feed_memory(&replica_at(link)->feed);
    return bytes;
}
