#include "server/turn.h"

#include "server/execute/memory.h"
#include "server/server.h"

/* Background work gets a third of the time that clients took, within these bounds. */
enum { SHORTEST_SLICE_US = 200, LONGEST_SLICE_US = 2000 };

/* Eviction comes first, so that the thaw never runs ahead of the room that is made for it. */
static bool upkeep_step(struct server *server) {
    bool worked = !persistence_holds_writes(server) && memory_evict_step(server);
    if (!worked) {
        server->keys->thaw_room = memory_thaw_room(server);
        worked = keyspace_upkeep(server->keys);
    }
    journal_end_unit(&server->persistence.journal);
    return worked;
}

/* True if it ran out of time before it ran out of work. A step can overrun, as when the system is slow to
 * supply a huge page. Clients then get that time back twice over before the next slice. */
static bool work_for_a_slice(struct server *server, bool (*step)(struct server *server)) {
    if (server->turn.overrun_us > 0) return true;
    int64_t slice_us = MIN(MAX(server->turn.serving_us / 3, SHORTEST_SLICE_US), LONGEST_SLICE_US);
    uint64_t began = stopwatch_cycles();
    while (step(server)) {
        int64_t spent_us = stopwatch_us(&server->stopwatch, stopwatch_cycles() - began);
        if (spent_us < slice_us) continue;
        if (spent_us > slice_us + LONGEST_SLICE_US / 2) server->turn.overrun_us = spent_us;
        return true;
    }
    return false;
}

static void do_nothing(uv_idle_t *handle) {
    (void)handle;
}

static void do_upkeep(struct server *server) {
    if (!server->upkeep_is_due) return;
    keyspace_set_time(server->keys, wall_ms());
    server->upkeep_is_due = work_for_a_slice(server, upkeep_step);
}

/* True if there is more to do at once. */
static bool do_freezing(struct server *server) {
    return jobs_are_freezing(&server->persistence.jobs) && work_for_a_slice(server, jobs_freeze_step);
}

static void before_poll(uv_prepare_t *handle) {
    struct server *server = handle->loop->data;
    do_upkeep(server);
    if (!server->loading) persistence_advance(server);
    if (server->stopped) return;
    bool freezing = do_freezing(server);
    if (!persistence_holds_writes(server)) clients_resume(server, WAIT_FOR_WRITES);
    outflow_flush(server);

    if (server->upkeep_is_due || freezing || network_has_work(&server->network))
        uv_idle_start(&server->turn.keep_turning, do_nothing);
    else
        uv_idle_stop(&server->turn.keep_turning);
}

static void count_serving_time(struct server *server) {
    struct turn *turn = &server->turn;
    turn->serving_us = stopwatch_us(&server->stopwatch, stopwatch_cycles() - turn->serving_since);
    turn->overrun_us -= MIN(turn->overrun_us, turn->serving_us / 2 + 1);
}

void turn_between_batches(struct server *server) {
    if (server->script_is_busy) return;
    if (keyspace_has_earned_upkeep(server->keys)) {
        keyspace_keep_pace(server->keys);
        journal_end_unit(&server->persistence.journal);
    }
    int64_t served_cycles = (int64_t)(server->command_cycles - server->turn.serving_since);
    if (LIKELY(served_cycles < server->turn_cycles)) return;
    count_serving_time(server);
    do_upkeep(server);
    do_freezing(server);
    server->turn.serving_since = stopwatch_cycles();
}

static void after_poll(uv_check_t *handle) {
    struct server *server = handle->loop->data;
    server->turn.serving_since = stopwatch_cycles();
    if (list_is_empty(&server->network.ready)) server->turn.overrun_us = 0;
    intake_serve(server);
    outflow_flush(server);
    count_serving_time(server);
}

void turn_start(struct server *server) {
    uv_prepare_init(&server->loop, &server->turn.before_poll);
    uv_prepare_start(&server->turn.before_poll, before_poll);
    uv_check_init(&server->loop, &server->turn.after_poll);
    uv_check_start(&server->turn.after_poll, after_poll);
    uv_idle_init(&server->loop, &server->turn.keep_turning);
}

void turn_stop(struct turn *turn) {
    uv_close((uv_handle_t *)&turn->before_poll, NULL);
    uv_close((uv_handle_t *)&turn->after_poll, NULL);
    uv_close((uv_handle_t *)&turn->keep_turning, NULL);
}
