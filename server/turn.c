#include "server/turn.h"

#include "server/execute/executor.h"
#include "server/execute/upkeep.h"
#include "server/persist/persistence.h"
#include "server/replication/replication.h"

enum {
    /* Background work gets a third of the time that clients took, within these bounds. */
    SHORTEST_SLICE_US = 200,
    LONGEST_SLICE_US = 2000,
    LONG_TURN_US = 5000, /* which gets a slice this often */
};

static int64_t us_since(const struct turn *turn, uint64_t cycles) {
    uint64_t now = stopwatch_cycles();
    return now > cycles ? stopwatch_us(turn->parts.stopwatch, now - cycles) : 0;
}

/* Background work. */

/* True if it ran out of time before it ran out of work. A step can overrun, as when the system is slow to
 * supply a huge page. Clients then get that time back twice over before the next slice. */
static bool work_for_a_slice(struct turn *turn, bool (*step)(const struct turn_parts *parts)) {
    if (turn->overrun_us > 0) return true;
    int64_t slice_us = MIN(MAX(turn->serving_us / 3, SHORTEST_SLICE_US), LONGEST_SLICE_US);
    uint64_t began = stopwatch_cycles();
    while (step(&turn->parts)) {
        int64_t spent_us = us_since(turn, began);
        if (spent_us < slice_us) continue;
        if (spent_us > slice_us + LONGEST_SLICE_US / 2) turn->overrun_us = spent_us;
        return true;
    }
    return false;
}

static void count_serving_time(struct turn *turn) {
    turn->serving_us = us_since(turn, turn->serving_since);
    turn->overrun_us -= MIN(turn->overrun_us, turn->serving_us / 2 + 1);
}

static bool step_upkeep(const struct turn_parts *parts) {
    return upkeep_step(parts->executor);
}

static bool step_freeze(const struct turn_parts *parts) {
    return persistence_freeze_step(parts->persistence);
}

static void do_upkeep(struct turn *turn) {
    if (upkeep_prepare(turn->parts.executor)) work_for_a_slice(turn, step_upkeep);
}

/* True if there is more to do at once. Otherwise the worker wakes the loop when there is. */
static bool do_freezing(struct turn *turn) {
    return persistence_is_freezing(turn->parts.persistence) && work_for_a_slice(turn, step_freeze);
}

/* Serving. */

/* A long turn gives background work a slice too, so that its share does not shrink as clients grow in number.
 */
static void between_batches(void *context) {
    struct turn *turn = context;
    if (executor_is_busy(turn->parts.executor)) return; /* a script is half run */
    upkeep_keep_pace(turn->parts.executor);
    if (LIKELY(us_since(turn, turn->serving_since) < LONG_TURN_US)) return;
    count_serving_time(turn);
    do_upkeep(turn);
    do_freezing(turn);
    turn->serving_since = stopwatch_cycles();
}

static void before_sending(void *context) {
    struct turn *turn = context;
    executor_prepare_to_send(turn->parts.executor);
    commit_flush(turn->parts.commit);
    replication_flush(turn->parts.replication);
}

struct network_events turn_network_events(struct turn *turn) {
    return (struct network_events){
        .context = turn, .between_batches = between_batches, .before_sending = before_sending};
}

/* The two halves of a turn. */

static void after_poll(uv_check_t *handle) {
    struct turn *turn = CONTAINER_OF(handle, struct turn, after_poll);
    struct network *network = turn->parts.network;
    turn->serving_since = stopwatch_cycles();
    if (!network_has_input(network)) turn->overrun_us = 0; /* there is nobody to give it back to */
    replication_serve(turn->parts.replication);
    network_serve(network);
    network_flush(network);
    count_serving_time(turn);
}

static void do_nothing(uv_idle_t *handle) {
    (void)handle;
}

static void on_alarm(uv_timer_t *handle) {
    (void)handle; /* before_poll comes next */
}

static void time_out_waits(struct turn *turn) {
    int64_t next_ms = executor_end_overdue_waits(turn->parts.executor);
    if (next_ms < 0)
        uv_timer_stop(&turn->alarm);
    else
        uv_timer_start(&turn->alarm, on_alarm, (uint64_t)next_ms, 0);
}

static void before_poll(uv_prepare_t *handle) {
    struct turn *turn = CONTAINER_OF(handle, struct turn, before_poll);
    const struct turn_parts *parts = &turn->parts;
    do_upkeep(turn);
    persistence_advance(parts->persistence);
    if (uv_is_closing((uv_handle_t *)handle)) return; /* the job was a shutdown */
    bool has_more_to_freeze = do_freezing(turn);
    replication_advance(parts->replication);
    executor_run_postponed(parts->executor);
    time_out_waits(turn);
    network_flush(parts->network);

    if (upkeep_is_wanted(parts->executor) || has_more_to_freeze || network_has_work(parts->network) ||
        replication_has_work(parts->replication))
        uv_idle_start(&turn->keep_turning, do_nothing);
    else
        uv_idle_stop(&turn->keep_turning);
}

void turn_init(struct turn *turn, uv_loop_t *loop) {
    *turn = (struct turn){0};
    uv_prepare_init(loop, &turn->before_poll);
    uv_check_init(loop, &turn->after_poll);
    uv_idle_init(loop, &turn->keep_turning);
    uv_timer_init(loop, &turn->alarm);
}

void turn_start(struct turn *turn, const struct turn_parts *parts) {
    turn->parts = *parts;
    uv_prepare_start(&turn->before_poll, before_poll);
    uv_check_start(&turn->after_poll, after_poll);
}

void turn_stop(struct turn *turn) {
    uv_close((uv_handle_t *)&turn->before_poll, NULL);
    uv_close((uv_handle_t *)&turn->after_poll, NULL);
    uv_close((uv_handle_t *)&turn->keep_turning, NULL);
    uv_close((uv_handle_t *)&turn->alarm, NULL);
}
