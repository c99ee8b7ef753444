/* Answers a replica that asks to be brought into step: from where it is, from the snapshot that recovery
 * would start from, or from one that is taken for it. */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "server/persist/shutdown.h"
#include "server/replication/internal.h"
#include "storage/frozen/frozen.h"

#define NO_PRIMARY_LINK "NOMASTERLINK Can't SYNC while not connected with my master"

/* Admitting. */

static bool check_request(const struct replication *replication, const struct sync_request *request,
                          struct error *refusal) {
    if (request->version < REPLICATION_VERSION)
        return fail(refusal, "ERR the replica is an older Firn than its primary; upgrade replicas first");
    if (request->databases < replication->settings->databases)
        return fail(refusal, "ERR the primary has %" PRId64 " databases, and the replica only %" PRId64,
                    replication->settings->databases, request->databases);
    if (replication->replicas.count == MOST_REPLICAS)
        return fail(refusal, "ERR a server can have at most %d replicas", MOST_REPLICAS);
    return !shutdown_has_begun(replication->persistence) || fail(refusal, "ERR " SHUTTING_DOWN);
}

static bool take_over(struct replication *replication, const struct sync_request *request,
                      struct error *refusal) {
    const struct lineage *lineage = replication_lineage(replication);
    if (!replication_is_replica(replication))
        return fail(refusal, "ERR PSYNC FAILOVER can't be sent to a master.");
    if (!lineage_is_whole(lineage) || !lineage_leads_to(lineage, &request->position))
        return fail(refusal, "ERR PSYNC FAILOVER replid must match my replid.");
    replication_set_primary(replication, &(struct endpoint){0});
    return true;
}

/* One that is further on in the same history will be able to resume once this server has caught up. */
static bool can_lead(struct replication *replication, const struct position *asker) {
    const struct lineage *lineage = replication_lineage(replication);
    if (!replication_is_replica(replication)) return true;
    if (!follower_is_in_step(replication)) return false;
    return !lineage_leads_to(lineage, asker) || lineage_includes(lineage, asker);
}

bool replication_admit(struct replication *replication, const struct sync_request *request,
                       struct error *refusal) {
    if (!check_request(replication, request, refusal)) return false;
    if (request->is_failover && !take_over(replication, request, refusal)) return false;
    if (!can_lead(replication, &request->position) || replication->failover.state == FAILOVER_HANDS_OVER)
        return fail(refusal, NO_PRIMARY_LINK);
    if (!lineage_exists(replication_lineage(replication))) replication_fork(replication);
    replicas_expect_one(replication);
    return history_backlog(replication->persistence)->count > 0 ||
           fail(refusal, "ERR the primary cannot keep a backlog in its data directory; see its log");
}

/* Snapshots that are taken for replicas. */

static bool awaits_snapshot(const struct replica *replica) {
    return replica->feed.state == FEED_AWAITS_SNAPSHOT;
}

static void dismiss_waiting(struct replication *replication, const struct error *cause) {
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        if (awaits_snapshot(replica)) replica_dismiss(replication, replica, WIRE_ERROR, cause->text);
    }
}

static void ask_for_snapshot(struct replication *replication) {
    struct waiter *waiter = &replication->replicas.snapshot;
    struct error error;
    if (!waiter->slot && !history_take_snapshot(replication->persistence, waiter, &error))
        dismiss_waiting(replication, &error);
}

static void give_snapshot(struct replication *replication, struct replica *replica,
                          struct base_snapshot snapshot) {
    struct error error;
    snapshot.fd = fcntl(snapshot.fd, F_DUPFD_CLOEXEC, 0);
    if (snapshot.fd < 0) error_set(&error, errno, "cannot open the snapshot");
    if (snapshot.fd >= 0 && descriptors_add_file(replication->descriptors, &error)) {
        feed_take_snapshot(&replica->feed, snapshot, replica->link);
        return;
    }
    if (snapshot.fd >= 0) close(snapshot.fd);
    replica_dismiss(replication, replica, WIRE_ERROR, error.text);
}

/* Those that came after its instant wait for the next. */
static void share_snapshot(struct replication *replication, const struct outcome *outcome,
                           const struct position *position) {
    bool is_ours = lineage_includes(replication_lineage(replication), position), wants_another = false;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        struct replica *replica = replica_at(link);
        if (!awaits_snapshot(replica)) continue;
        if (is_ours && replica->feed.cursor.wanted <= position->offset)
            give_snapshot(replication, replica,
                          (struct base_snapshot){outcome->fd, outcome->size, position->offset});
        else
            wants_another = true;
    }
    if (wants_another) ask_for_snapshot(replication);
}

void replicas_take_snapshot(struct waiter *waiter, const struct outcome *outcome) {
    struct replication *replication = CONTAINER_OF(waiter, struct replication, replicas.snapshot);
    struct frozen_header header;
    struct error error;
    if (outcome->failure) {
        dismiss_waiting(replication, outcome->failure);
        return;
    }
    if (!frozen_read_header(outcome->fd, "the snapshot", &header, &error))
        dismiss_waiting(replication, &error);
    else if (!history_exists(&header.position.history))
        dismiss_waiting(replication, &(struct error){"the primary's own copy is incomplete"});
    else
        share_snapshot(replication, outcome, &header.position);
    closer_close(replication->closer, outcome->fd);
    descriptors_remove_file(replication->descriptors);
}

/* Attaching. */

static bool can_resume(struct replication *replication, const struct sync_request *request) {
    const struct backlog *backlog = history_backlog(replication->persistence);
    return !request->needs_fresh_copy &&
           lineage_includes(replication_lineage(replication), &request->position) &&
           request->position.offset >= backlog->segments[0].start;
}

/* A replica serves what it has installed at once. So the base will do only if that takes it no way back in
 * time. */
static bool base_will_do(struct replication *replication, const struct sync_request *request,
                         uint64_t base_offset) {
    const struct lineage *lineage = replication_lineage(replication);
    if (request->needs_fresh_copy) return false;
    if (request->is_empty || base_offset == lineage->position.offset) return true;
    return lineage_includes(lineage, &request->position) && request->position.offset <= base_offset;
}

static struct endpoint name_of(const struct sync_request *request, const struct link *link) {
    struct endpoint name = request->announced;
    if (!name.host[0]) address_host(link_status(link).peer, name.host, sizeof name.host);
    return name;
}

static struct replica *add(struct replication *replication, const struct sync_request *request,
                           struct link *link, uint64_t offset, enum feed_state state) {
    struct feed feed = feed_start(replication->io, history_backlog(replication->persistence), offset, state);
    feed_tell_lineage(&feed, link, replication_lineage(replication));
    struct replica *replica = replicas_add(replication, link, name_of(request, link), feed);
    if (replica) replica->user_id = request->user_id;
    return replica;
}

static void resume(struct replication *replication, const struct sync_request *request, struct link *link) {
    const struct position *ours = &replication_lineage(replication)->position;
    buffer_printf(&link_output(link)->bytes, "+CONTINUE %s\r\n", history_text(&ours->history).text);
    replication->stats->partial_syncs++;
    const struct replica *replica = add(replication, request, link, request->position.offset, FEED_SENDS_LOG);
    if (replica)
        report_notice(
            replication->settings, "The replica at %s:%" PRId64 " resumes, %" PRIu64 " bytes behind",
            replica->announced.host, replica->announced.port, ours->offset - request->position.offset);
}

static const char *reason_for_full_sync(struct replication *replication, const struct sync_request *request) {
    if (request->needs_fresh_copy) return "it has met damage, in its own files or in what it was sent";
    if (!history_exists(&request->position.history)) return "it is new";
    if (lineage_includes(replication_lineage(replication), &request->position))
        return "the backlog does not reach back to it";
    return "its history is not this server's";
}

static void sync_in_full(struct replication *replication, const struct sync_request *request,
                         struct link *link) {
    struct position ours = replication_lineage(replication)->position;
    struct base_snapshot base;
    bool has_base = history_open_base(replication->persistence, &base);
    bool uses_base = has_base && base_will_do(replication, request, base.offset);
    buffer_printf(&link_output(link)->bytes, "+FULLRESYNC %s %" PRIu64 "\r\n",
                  history_text(&ours.history).text, ours.offset);
    replication->stats->full_syncs++;
    replication->stats->refused_partial_syncs += history_exists(&request->position.history);

    struct replica *replica =
        add(replication, request, link, uses_base ? base.offset : ours.offset, FEED_AWAITS_SNAPSHOT);
    if (replica) {
        report_notice(replication->settings, "The replica at %s:%" PRId64 " gets a full sync: %s",
                      replica->announced.host, replica->announced.port,
                      reason_for_full_sync(replication, request));
        if (uses_base)
            give_snapshot(replication, replica, base);
        else
            ask_for_snapshot(replication);
    }
    if (has_base) closer_close(replication->closer, base.fd);
}

void replication_attach(struct replication *replication, const struct sync_request *request,
                        struct link *link) {
    if (can_resume(replication, request))
        resume(replication, request, link);
    else
        sync_in_full(replication, request, link);
    replicas_demand_backlog(replication);
}
