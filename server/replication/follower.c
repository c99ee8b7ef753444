#include <inttypes.h>
#include <stdlib.h>

#include "server/net/dial.h"
#include "server/replication/internal.h"

enum {
    /* A slice is as long as clients have had since the last, within these bounds. */
    SHORTEST_SLICE_US = 2000,
    LONGEST_SLICE_US = 20000,
    ACKNOWLEDGE_US = 500000,
    MOST_DOUBLINGS = 8,   /* of a second's rest: a little over four minutes */
    SECONDS_TO_TRUST = 60 /* in step, after which earlier faults are forgotten */
};

static bool may_become(enum follower_state from, enum follower_state to) {
    switch (to) {
    case FOLLOWER_OFF: return true;
    case FOLLOWER_DIALING: return from == FOLLOWER_OFF || from == FOLLOWER_RESTING || from == FOLLOWER_HALTED;
    case FOLLOWER_GREETING: return from == FOLLOWER_DIALING;
    case FOLLOWER_FOLLOWING: return from == FOLLOWER_GREETING;
    case FOLLOWER_RESTING:
    case FOLLOWER_HALTED:
        return from == FOLLOWER_DIALING || from == FOLLOWER_GREETING || from == FOLLOWER_FOLLOWING;
    }
    return false;
}

static void change_state(struct follower *follower, enum follower_state state) {
    assert(may_become(follower->state, state));
    follower->state = state;
    follower->progress = PROGRESS_NEEDS_INPUT;
    follower->silent_ticks = follower->ticks_in_step = 0;
}

bool follower_has_copy(const struct replication *replication) {
    return !replication->follower.lacks_copy && lineage_is_whole(replication_lineage(replication));
}

bool follower_is_in_step(const struct replication *replication) {
    return replication->follower.state == FOLLOWER_FOLLOWING && follower_has_copy(replication);
}

/* Ending a link. */

static void hang_up(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (follower_is_in_step(replication)) follower->last_in_step_us = replication_now_us(replication);
    full_sync_cancel(replication);
    if (follower->source) follower->dialect->end(follower->source);
    free(follower->source);
    link_close(follower->link);
    dial_end(follower->dial);
    follower->source = NULL;
    follower->link = NULL;
    follower->dial = NULL;
}

static uint64_t rest_after(struct follower *follower, enum fault_kind kind) {
    unsigned *in_a_row = kind == FAULT_PASSING ? &follower->passing_faults : &follower->costly_faults;
    uint64_t doubled = (uint64_t)1 << *in_a_row;
    if (*in_a_row < MOST_DOUBLINGS) ++*in_a_row;
    return kind == FAULT_PASSING ? MIN(doubled, TICKS_PER_SECOND) : doubled * TICKS_PER_SECOND;
}

/* One that only repeats the last is not reported again. The text may be the primary's, and INFO shows it. */
static void record_fault(struct replication *replication, struct fault *fault) {
    const struct endpoint *primary = &replication->settings->replicaof;
    struct follower *follower = &replication->follower;
    for (char *at = fault->cause.text; *at; at++)
        if ((unsigned char)*at < ' ') *at = ' ';
    if (fault->kind == FAULT_FINAL)
        report_warning(replication->settings,
                       "No longer following the primary at %s:%" PRId64 ": %s. REPLICAOF tries again",
                       primary->host, primary->port, fault->cause.text);
    else if (fault->kind != FAULT_PASSING || strcmp(fault->cause.text, follower->last_fault.text) != 0)
        report_warning(replication->settings,
                       "Cannot follow the primary at %s:%" PRId64 ": %s. Trying again in %" PRIu64 " ms",
                       primary->host, primary->port, fault->cause.text,
                       follower->ticks_to_rest * 1000 / TICKS_PER_SECOND);
    follower->last_fault = fault->cause;
}

static void give_up(struct replication *replication, struct fault *fault) {
    struct follower *follower = &replication->follower;
    /* Each full sync makes a Redis fork. */
    bool redis_has_forked =
        follower->state == FOLLOWER_FOLLOWING && follower->dialect == &redis_dialect && follower->lacks_copy;
    if (fault->kind == FAULT_PASSING && redis_has_forked) fault->kind = FAULT_COSTLY;
    if (fault->kind == FAULT_DAMAGE) follower->needs_fresh_copy = true;
    hang_up(replication);
    if (fault->kind == FAULT_FINAL) history_mark_incomplete(replication->persistence);
    /* Before they are fed again, since the log may end with part of a transaction. */
    if (fault->kind == FAULT_FINAL || follower->data_is_unsound)
        replicas_drop_all(replication, "this server cannot follow its own primary");
    change_state(follower, fault->kind == FAULT_FINAL ? FOLLOWER_HALTED : FOLLOWER_RESTING);
    follower->ticks_to_rest = rest_after(follower, fault->kind);
    record_fault(replication, fault);
    if (failover_state(replication) == FAILOVER_HANDS_OVER) failover_abort(replication, fault->cause.text);
    replication_review(replication);
}

void follower_drop_link(struct replication *replication, const char *reason) {
    struct fault fault;
    fail_with(&fault, FAULT_PASSING, "%s", reason);
    give_up(replication, &fault);
}

void follower_stop(struct replication *replication) {
    hang_up(replication);
    change_state(&replication->follower, FOLLOWER_OFF);
}

/* Setting out. */

#define CANNOT_LOG "this server's own log takes no writes"

static bool has_room_to_go_on(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (follower->refused_bytes > 0 &&
        commit_reserve(replication->commit, follower->refused_bytes) != LOG_HAS_ROOM)
        return fail(&follower->dial_failure, CANNOT_LOG);
    follower->refused_bytes = 0;
    return true;
}

/* A failure is acted on in the next turn, since this may be inside the very change of role that it would
 * undo. */
static void dial(struct replication *replication) {
    struct follower *follower = &replication->follower;
    change_state(follower, FOLLOWER_DIALING);
    if (has_room_to_go_on(replication))
        follower->dial = dial_start(replication->network, &replication->settings->replicaof,
                                    follower->attempts++, &follower->dial_failure);
}

void follower_start(struct replication *replication) {
    struct follower *follower = &replication->follower;
    follower->dialect = NULL;
    follower->attempts = follower->passing_faults = follower->costly_faults = 0;
    follower->last_in_step_us = 0;
    follower->refused_bytes = 0;
    follower->skipped_unsupported = replication->settings->replica_skip_unsupported;
    follower->last_fault.text[0] = '\0';
    dial(replication);
}

void follower_forget_faults(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (lineage_exists(replication_lineage(replication)) && !follower_has_copy(replication))
        report_warning(replication->settings,
                       "This server's copy of its former primary's data is incomplete");
    follower->needs_fresh_copy = follower->lacks_copy = follower->data_is_unsound = false;
    full_sync_forget_rescue(replication);
}

void follower_retry_now(struct replication *replication) {
    enum follower_state state = replication->follower.state;
    if (state == FOLLOWER_RESTING || state == FOLLOWER_HALTED) dial(replication);
}

void follower_follow_settings(struct replication *replication) {
    bool skips = replication->settings->replica_skip_unsupported;
    if (skips && !replication->follower.skipped_unsupported) follower_retry_now(replication);
    replication->follower.skipped_unsupported = skips;
}

static enum progress check_dial(struct replication *replication, struct fault *fault) {
    struct follower *follower = &replication->follower;
    if (!follower->dial) return fail_with(fault, FAULT_PASSING, "%s", follower->dial_failure.text);
    fault->kind = FAULT_PASSING;
    enum dial_result result = dial_check(follower->dial, &follower->link, &fault->cause);
    if (result != DIAL_CONNECTED) return result == DIAL_FAILED ? PROGRESS_FAILED : PROGRESS_NEEDS_INPUT;
    dial_end(follower->dial);
    follower->dial = NULL;
    follower->handshake = handshake_begin(replication, follower->link);
    change_state(follower, FOLLOWER_GREETING);
    return PROGRESS_NEEDS_INPUT;
}

static enum progress begin_following(struct replication *replication, const struct consent *consent,
                                     struct fault *fault) {
    struct follower *follower = &replication->follower;
    follower->dialect = follower->handshake.dialect;
    follower->source = calloc(1, follower->dialect->size);
    if (!follower->source) return fail_with(fault, FAULT_COSTLY, "out of memory");
    *follower->source = (struct source){replication, follower->link};
    follower->lacks_copy = consent->is_full_sync;
    if (consent->is_full_sync) history_mark_incomplete(replication->persistence);
    follower->acknowledged_us = 0;
    change_state(follower, FOLLOWER_FOLLOWING);
    failover_complete(replication);
    report_notice(replication->settings, "%s the primary, a %s",
                  consent->is_full_sync ? "Starting a full sync from" : "Resuming from",
                  follower->dialect->name);
    if (!consent->is_full_sync) full_sync_forget_rescue(replication);
    return follower->dialect->begin(follower->source, consent, fault) ? PROGRESS_MADE : PROGRESS_FAILED;
}

static enum progress greet(struct replication *replication, struct fault *fault) {
    struct follower *follower = &replication->follower;
    struct consent consent;
    if (link_receive(follower->link)) follower->silent_ticks = 0;
    enum progress progress =
        handshake_continue(&follower->handshake, replication, follower->link, &consent, fault);
    return progress == PROGRESS_MADE ? begin_following(replication, &consent, fault) : progress;
}

/* Following. */

static bool takes_input(enum progress progress) {
    return progress == PROGRESS_NEEDS_INPUT || progress == PROGRESS_LISTENS;
}

static enum progress step(struct follower *follower, struct fault *fault) {
    enum progress progress = follower->dialect->step(follower->source, fault);
    if (!takes_input(progress) || !link_receive(follower->link)) return progress;
    follower->silent_ticks = 0;
    return PROGRESS_MADE;
}

static int64_t slice_us(const struct follower *follower, int64_t now_us) {
    int64_t others_us = follower->progress == PROGRESS_MADE ? now_us - follower->rested_us : 0;
    return MIN(MAX(others_us, SHORTEST_SLICE_US), LONGEST_SLICE_US);
}

static enum progress follow(struct replication *replication, struct fault *fault) {
    struct follower *follower = &replication->follower;
    const struct replication_events *events = &replication->events;
    if (follower->progress == PROGRESS_NEEDS_INPUT && !follower->lacks_copy) {
        if (!link_receive(follower->link)) return PROGRESS_NEEDS_INPUT;
        follower->silent_ticks = 0;
    }
    int64_t now_us = replication_now_us(replication), end_us = now_us + slice_us(follower, now_us);
    enum progress progress;
    events->begin_following(events->context);
    do {
        progress = step(follower, fault);
        follower->rested_us = replication_now_us(replication);
    } while (progress == PROGRESS_MADE && follower->rested_us < end_us);
    if (follower->dialect->rest) follower->dialect->rest(follower->source);
    events->end_following(events->context);
    return progress;
}

static void note_standing(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (follower->ticks_in_step > 0 || !follower_is_in_step(replication)) return;
    follower->ticks_in_step = 1;
    follower->passing_faults = 0;
    follower->last_fault.text[0] = '\0';
    report_notice(replication->settings, "The link to the primary is up");
    replicas_demand_backlog(replication);
    replication_review(replication);
}

void follower_serve(struct replication *replication) {
    struct follower *follower = &replication->follower;
    struct fault fault;
    enum progress progress;
    switch (follower->state) {
    case FOLLOWER_DIALING: progress = check_dial(replication, &fault); break;
    case FOLLOWER_GREETING: progress = greet(replication, &fault); break;
    case FOLLOWER_FOLLOWING: progress = follow(replication, &fault); break;
    default: return;
    }
    if (progress == PROGRESS_NEEDS_INPUT && follower->link && link_failure(follower->link))
        progress = fail_with(
            &fault, FAULT_PASSING, "%s%s", link_failure(follower->link),
            follower->state == FOLLOWER_GREETING ? "; are tls-replication and the certificates right?" : "");
    if (progress == PROGRESS_REFUSED) progress = fail_with(&fault, FAULT_PASSING, CANNOT_LOG);
    if (progress == PROGRESS_FAILED) {
        give_up(replication, &fault);
        return;
    }
    follower->progress = progress;
    follower->loads_ended = replication->keys->loads.ended;
    if (follower->link) link_want_input(follower->link, progress == PROGRESS_MADE || takes_input(progress));
    note_standing(replication);
}

/* Nothing is added while the last has not left, so a primary that does not read cannot make it grow. */
void follower_flush(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (!follower->link) return;
    if (follower->source && link_unsent_bytes(follower->link) == 0) {
        int64_t now_us = replication_now_us(replication);
        bool is_due = now_us - follower->acknowledged_us >= ACKNOWLEDGE_US;
        follower->dialect->acknowledge(follower->source, is_due);
        if (link_unsent_bytes(follower->link) > 0) follower->acknowledged_us = now_us;
    }
    link_send(follower->link);
}

bool follower_has_work(const struct replication *replication) {
    const struct follower *follower = &replication->follower;
    if (follower->state == FOLLOWER_OFF) return false;
    if (follower->progress == PROGRESS_PAUSED) return history_is_ready_to_apply(replication->persistence);
    /* A worker or a job wakes the loop when it is done, but a load ends on the loop. */
    if (follower->progress == PROGRESS_WAITS && follower->state == FOLLOWER_FOLLOWING)
        return follower->loads_ended != replication->keys->loads.ended;
    return follower->progress == PROGRESS_MADE;
}

void follower_tick(struct replication *replication) {
    struct follower *follower = &replication->follower;
    if (follower->state == FOLLOWER_OFF || follower->state == FOLLOWER_HALTED) return;
    /* Only an attempt finds that there is room again, and a primary that needs this log sends nothing to try.
     */
    if (commit_status(replication->commit).refuses_writes)
        commit_reserve(replication->commit, follower->refused_bytes);
    if (follower->state == FOLLOWER_RESTING) {
        if (--follower->ticks_to_rest == 0) dial(replication);
        return;
    }
    if (follower->ticks_in_step > 0 && ticks_exceed(++follower->ticks_in_step, SECONDS_TO_TRUST))
        follower->costly_faults = 0;
    if (follower->progress == PROGRESS_NEEDS_INPUT &&
        ticks_exceed(++follower->silent_ticks, replication->settings->repl_timeout))
        follower_drop_link(replication, "nothing was heard from it within repl-timeout");
}

size_t follower_memory(const struct replication *replication) {
    const struct follower *follower = &replication->follower;
    size_t bytes = follower->link ? link_memory(follower->link) : 0;
    if (follower->source) bytes += follower->dialect->memory(follower->source);
    return bytes + spool_memory(replication->full_sync.spool);
}

/* What it is told. */

void follower_note_install(struct replication *replication) {
    struct follower *follower = &replication->follower;
    follower->needs_fresh_copy = follower->lacks_copy = follower->data_is_unsound = false;
    replication_review(replication);
}

void follower_note_unsound_data(struct replication *replication) {
    replication->follower.data_is_unsound = true;
}

void follower_note_refused_unit(struct replication *replication, size_t bytes) {
    replication->follower.refused_bytes = bytes;
}

void follower_note_skipped_keys(struct replication *replication, uint64_t count) {
    replication->follower.skipped_keys += count;
}

void follower_replace_damaged(struct replication *replication, const struct error *damage) {
    struct fault fault;
    fail_with(&fault, FAULT_DAMAGE, "%s", damage->text);
    history_spoil(replication->persistence);
    if (replication->follower.link) give_up(replication, &fault);
}
