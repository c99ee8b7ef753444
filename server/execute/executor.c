#include <stdlib.h>

#include "common/clock.h"
#include "server/execute/admission.h"
#include "server/execute/damage.h"
#include "server/execute/dispatch.h"
#include "server/execute/fetches.h"
#include "server/execute/internal.h"
#include "server/execute/key_events.h"
#include "server/execute/watch.h"
#include "server/observe/report.h"

/* After a command this slow, the time that the rest of its batch would see is read again. */
enum { STALE_CLOCK_US = 1000 };

static void change_state(struct executor *executor, enum executor_state from, enum executor_state to) {
    assert(executor->state == from);
    executor->state = to;
}

/* The stopwatch's rate is known more exactly as time goes on. */
static void find_slow_cycles(struct executor *executor) {
    int64_t threshold_us = executor->settings->slowlog_log_slower_than;
    int64_t slow_us = threshold_us < 0 ? STALE_CLOCK_US : MIN(threshold_us, STALE_CLOCK_US);
    executor->slow_cycles = (uint64_t)stopwatch_cycles_in(executor->stopwatch, slow_us);
}

void executor_follow_settings(struct executor *executor) {
    memory_follow_settings(&executor->memory);
    if (executor->state != EXECUTOR_LOADING) memory_withdraw_allowance(&executor->memory);
    fetches_follow_settings(executor);
    slowlog_trim(&executor->slowlog, (size_t)executor->settings->slowlog_max_len);
    denial_log_trim(&executor->access.denials, (size_t)executor->settings->acllog_max_len);
    find_slow_cycles(executor);
    executor->tracking.wants_upkeep = true;
    keyspace_request_upkeep(executor->keys); /* a new limit, or `thaw`, may have made work */
}

static void use_keys(struct executor *executor, struct keyspace *keys) {
    executor->keys = keys;
    keyspace_set_time(keys, wall_ms());
    memory_use_keys(&executor->memory, keys);
    executor_follow_settings(executor);
}

struct executor *executor_create(const struct executor_parts *parts, struct error *error) {
    struct executor *executor = malloc(sizeof *executor);
    struct keyspace *stand_in = keyspace_create(parts->keys->database_count, random_from_system());
    if (!executor || !stand_in) {
        free(executor);
        keyspace_destroy(stand_in);
        error_set(error, ENOMEM, "cannot start");
        return NULL;
    }
    *executor =
        (struct executor){.settings = parts->settings,
                          .stats = parts->stats,
                          .stopwatch = parts->stopwatch,
                          .network = parts->network,
                          .commit = parts->commit,
                          .persistence = parts->persistence,
                          .replication = parts->replication,
                          .standing = parts->standing,
                          .gate = parts->gate,
                          .readers = parts->readers,
                          .services = parts->services,
                          .take_signal = parts->take_signal,
                          .context = parts->context,
                          .state = EXECUTOR_LOADING,
                          .real_keys = parts->keys,
                          .memory = memory_start(parts->settings, parts->commit, parts->network, parts->gate,
                                                 parts->standing, &executor->tracking, &executor->pushes),
                          .pushes.round = 1,
                          .random = random_from_system()};
    executor->seed = random_next(&executor->random);
    list_init(&executor->sessions);
    list_init(&executor->holding);
    list_init(&executor->monitors);
    for (size_t reason = 0; reason < WAIT_REASONS; reason++) list_init(&executor->waiting[reason]);
    for (size_t kind = 0; kind < SUBSCRIPTION_KINDS; kind++)
        interests_init(&executor->subscriptions[kind], &executor->random);
    interests_init(&executor->watches, &executor->random);
    blocking_init(&executor->blocking, &executor->random);
    list_init(&executor->pushes.unsettled);
    tracking_init(&executor->tracking, &executor->random);
    denial_log_init(&executor->access.denials);
    slowlog_init(&executor->slowlog);

    use_keys(executor, parts->keys); /* so that the data is loaded under the settings */
    use_keys(executor, stand_in);
    if (registry_init(&executor->registry, parts->families, &parts->settings->renames, error) &&
        access_init(executor, error))
        return executor;
    executor_destroy(executor);
    return NULL;
}

void executor_stop(struct executor *executor) {
    read_ahead_stop(&executor->read_ahead);
    loads_stop(executor);
}

void executor_destroy(struct executor *executor) {
    if (!executor) return;
    assert(executor->session_count == 0 && list_is_empty(&executor->holding));
    if (executor->state == EXECUTOR_LOADING) keyspace_destroy(executor->keys);
    access_deinit(&executor->access);
    registry_deinit(&executor->registry);
    slowlog_clear(&executor->slowlog);
    for (size_t kind = 0; kind < SUBSCRIPTION_KINDS; kind++) interests_deinit(&executor->subscriptions[kind]);
    interests_deinit(&executor->watches);
    blocking_deinit(&executor->blocking);
    tracking_deinit(&executor->tracking);
    buffer_release(&executor->event_channel);
    timeouts_deinit(&executor->timeouts);
    free(executor);
}

struct request_handler executor_handler(struct executor *executor) {
    return (struct request_handler){.context = executor,
                                    .open = session_open,
                                    .close = session_close,
                                    .destroy = session_destroy,
                                    .identify = dispatch_identify,
                                    .run = dispatch_batch};
}

/* Out of line, so that an effect which nobody else wants to know of is passed straight on. */
static NEVER_INLINE void notice_and_record(struct executor *executor, const struct effect *effect) {
    if (executor->watches.topic_count > 0) watch_notice(executor, effect);
    blocking_notice(&executor->blocking, effect);
    if (executor->tracking.client_count > 0) tracking_notice(executor, effect);
    if (executor->settings->notify_keyspace_events) key_events_notice(executor, effect);
    persistence_record(executor->persistence, effect);
}

static void on_effect(void *context, const struct effect *effect) {
    struct executor *executor = context;
    size_t listeners =
        executor->watches.topic_count + executor->blocking.keys.topic_count + executor->tracking.client_count;
    if (UNLIKELY(listeners > 0 || executor->settings->notify_keyspace_events))
        notice_and_record(executor, effect);
    else
        persistence_record(executor->persistence, effect);
}

static bool may_drop(void *executor, const struct effect *effect) {
    return admit_removal(executor, effect);
}

/* Only a whole unit may be refused. One that has begun goes on, and if the log cannot take it then it fails
 * as one. */
static enum status prepare_to_record(void *context, size_t bytes) {
    const struct executor *executor = context;
    if (executor->nested_calls > 0 || commit_unit_has_effects(executor->commit)) return STATUS_OK;
    switch (commit_reserve(executor->commit, bytes)) {
    case LOG_HAS_ROOM: return STATUS_OK;
    case LOG_LACKS_MEMORY: return STATUS_NO_MEMORY;
    default: return STATUS_UNRECORDED;
    }
}

void executor_finish_loading(struct executor *executor) {
    change_state(executor, EXECUTOR_LOADING, EXECUTOR_SERVING);
    keyspace_destroy(executor->keys);
    use_keys(executor, executor->real_keys);
    sessions_use_live_keys(executor);
    keyspace_set_owner(executor->keys,
                       (struct keyspace_owner){on_effect, may_drop, executor, prepare_to_record});
}

void executor_tick(struct executor *executor, int64_t now_ms) {
    gate_pass_time(executor->gate, now_ms);
    find_slow_cycles(executor);
    stats_note_memory(executor->stats, memory_used(&executor->memory));
    keyspace_trim_scratch(executor->keys);
    memory_withdraw_allowance(&executor->memory);
    loads_tick(executor);
    damage_tick(executor);
    if (executor->tracking.client_count > 0) executor->tracking.wants_upkeep = true;
    keyspace_request_upkeep(executor->keys); /* active expiry: deadlines pass with nothing to announce them */
}

void executor_decide_replies(struct executor *executor, uint64_t offset, const struct error *refusal) {
    LIST_FOR_EACH (link, &executor->holding)
        holds_decide(CONTAINER_OF(link, struct session, holds.link), offset, refusal);
}

static NEVER_INLINE void deliver_pushes(struct executor *executor) {
    pushes_settle(executor);
    executor->pushes.are_due = !list_is_empty(&executor->pushes.unsettled); /* for a busy script's caller */
}

void executor_deliver_pushes(struct executor *executor) {
    if (UNLIKELY(executor->pushes.are_due)) deliver_pushes(executor);
}

void executor_prepare_to_send(struct executor *executor) {
    tracking_send_gathered(&executor->tracking);
    executor_deliver_pushes(executor);
}

void executor_note_restore(struct executor *executor) {
    tracking_invalidate_all(executor);
    watch_trip_all(executor);
    blocking_notice_restore(&executor->blocking);
}

void executor_run_postponed(struct executor *executor) {
    pause_end_if_over(executor);
    if (executor_pauses_writes(executor)) return;
    if (blocking_has_ready_keys(&executor->blocking)) {
        keyspace_set_time(executor->keys, wall_ms());
        blocking_serve(executor);
    }
    wait_end_all(executor, WAIT_FOR_WRITES);
}

int64_t executor_end_overdue_waits(struct executor *executor) {
    int64_t wait_ms = wait_end_overdue(executor), pause_ms = pause_left_ms(&executor->pause);
    return wait_ms < 0 || pause_ms < 0 ? MAX(wait_ms, pause_ms) : MIN(wait_ms, pause_ms);
}

bool executor_is_busy(const struct executor *executor) {
    return executor->state == EXECUTOR_BUSY;
}

bool executor_serve_while_busy(struct executor *executor) {
    if (!executor_is_busy(executor)) {
        report_warning(executor->settings,
                       "A script has run past busy-reply-threshold. Clients get BUSY until it ends; "
                       "SCRIPT KILL may stop it");
        change_state(executor, EXECUTOR_SERVING, EXECUTOR_BUSY);
        commit_suspend_unit(executor->commit);
    }
    bool is_signalled = executor->take_signal(executor->context);
    enum cold_policy scripts_policy = gate_set_policy(executor->gate, COLD_IS_REFUSED);
    executor->busy_caller = executor->caller;
    network_serve_nested(executor->network);
    executor->caller = executor->busy_caller;
    executor->busy_caller = NULL;
    gate_set_policy(executor->gate, scripts_policy);
    return is_signalled;
}

void executor_end_busy(struct executor *executor) {
    if (!executor_is_busy(executor)) return;
    change_state(executor, EXECUTOR_BUSY, EXECUTOR_SERVING);
    commit_resume_unit(executor->commit);
}

struct keyspace *executor_keys(const struct executor *executor) {
    return executor->keys;
}

const struct memory *executor_memory(const struct executor *executor) {
    return &executor->memory;
}

struct registry *executor_registry(struct executor *executor) {
    return &executor->registry;
}

struct slowlog *executor_slowlog(struct executor *executor) {
    return &executor->slowlog;
}

const struct missing_commands *executor_missing(const struct executor *executor) {
    return &executor->missing;
}

uint64_t executor_forced_reads(const struct executor *executor) {
    return executor->gate->forced_reads;
}

void executor_reset_counters(struct executor *executor) {
    gate_reset_counters(executor->gate);
    stats_reset(executor->stats);
    keyspace_reset_counters(executor->keys);
    missing_reset_counts(&executor->missing);
    registry_reset_stats(&executor->registry);
}
