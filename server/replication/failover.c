#include <inttypes.h>

#include "server/replication/internal.h"

static bool is_target(const struct failover_request *request, const struct replica *replica) {
    return !request->target.host[0] || endpoint_equals(&request->target, &replica->announced);
}

static bool check_target(const struct replication *replication, const struct failover_request *request,
                         struct error *error) {
    bool is_attached = false;
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        if (!is_target(request, replica)) continue;
        if (replica->is_online || !request->target.host[0]) return true;
        is_attached = true;
    }
    return fail(error, is_attached ? "FAILOVER target replica is not online."
                                   : "FAILOVER target HOST and PORT is not a replica.");
}

static void enter_state(struct replication *replication, enum failover_state state) {
    replication->failover.state = state;
    replication_review(replication);
}

bool failover_begin(struct replication *replication, const struct failover_request *request,
                    struct error *error) {
    struct failover *failover = &replication->failover;
    if (failover->state != FAILOVER_NONE) return fail(error, "FAILOVER already in progress.");
    if (replication_is_replica(replication))
        return fail(error, "FAILOVER is not valid when server is a replica.");
    if (replication->replicas.count == 0) return fail(error, "FAILOVER requires connected replicas.");
    if (request->force && (request->timeout_ms == 0 || !request->target.host[0]))
        return fail(error, "FAILOVER with force option requires both a timeout and target HOST and IP.");
    if (!check_target(replication, request, error)) return false;
    report_notice(replication->settings, "FAILOVER: writes wait until a replica has caught up");
    failover->request = *request;
    failover->started_us = replication_now_us(replication);
    enter_state(replication, FAILOVER_AWAITS_REPLICA);
    return true;
}

bool failover_abort(struct replication *replication, const char *reason) {
    enum failover_state was = replication->failover.state;
    if (was == FAILOVER_NONE) return false;
    report_warning(replication->settings, "FAILOVER has been aborted: %s", reason);
    enter_state(replication, FAILOVER_NONE);
    if (was == FAILOVER_HANDS_OVER) replication_set_primary(replication, &(struct endpoint){0});
    return true;
}

void failover_complete(struct replication *replication) {
    if (replication->failover.state != FAILOVER_HANDS_OVER) return;
    report_notice(replication->settings, "FAILOVER has succeeded");
    enter_state(replication, FAILOVER_NONE);
}

enum failover_state failover_state(const struct replication *replication) {
    return replication->failover.state;
}

static const struct replica *find_caught_up(struct replication *replication) {
    LIST_FOR_EACH (link, &replication->replicas.all) {
        const struct replica *replica = replica_at(link);
        if (is_target(&replication->failover.request, replica) && replica->is_online &&
            replica->applied == replication_offset(replication))
            return replica;
    }
    return NULL;
}

static void hand_over(struct replication *replication, struct endpoint target) {
    enter_state(replication, FAILOVER_HANDS_OVER);
    replication_set_primary(replication, &target);
}

void failover_advance(struct replication *replication) {
    const struct failover *failover = &replication->failover;
    if (LIKELY(failover->state != FAILOVER_AWAITS_REPLICA)) return;
    const struct replica *replica = find_caught_up(replication);
    int64_t waited_ms = (replication_now_us(replication) - failover->started_us) / 1000;
    bool is_overdue = failover->request.timeout_ms > 0 && waited_ms >= failover->request.timeout_ms;
    if (replica && (is_overdue || !quorum_has_unconfirmed(replication)))
        hand_over(replication, replica->announced);
    else if (is_overdue && failover->request.force)
        hand_over(replication, failover->request.target);
    else if (is_overdue)
        failover_abort(replication, "no replica caught up before the timeout");
}
