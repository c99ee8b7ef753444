#include "server/execute/upkeep.h"

#include "common/clock.h"
#include "server/execute/internal.h"

bool upkeep_is_wanted(const struct executor *executor) {
    return keyspace_wants_upkeep(executor->keys) || executor->tracking.wants_upkeep;
}

bool upkeep_prepare(struct executor *executor) {
    if (!upkeep_is_wanted(executor)) return false;
    keyspace_set_time(executor->keys, wall_ms());
    return true;
}

/* Eviction comes first, so that the thaw never runs ahead of the room that is made for it. */
bool upkeep_step(struct executor *executor) {
    bool worked = !executor_pauses_writes(executor) && memory_evict_step(&executor->memory);
    if (!worked) {
        keyspace_set_thaw_room(executor->keys, memory_thaw_room(&executor->memory));
        worked = keyspace_upkeep(executor->keys);
        loads_follow_step(executor);
        read_ahead_follow_walk(executor);
    }
    commit_end_unit(executor->commit);
    if (tracking_upkeep(executor)) worked = true;
    return worked;
}

void upkeep_keep_pace(struct executor *executor) {
    if (!keyspace_has_earned_upkeep(executor->keys)) return;
    keyspace_keep_pace(executor->keys);
    commit_end_unit(executor->commit);
}
