/* Background work, in steps of some microseconds each. The jobs take turns, so none can starve another. */
#include "storage/keyspace/internal.h"

#define KEPT_SCRATCH_BYTES (256 * KIB)

/* Reclaims the expired keys of one run, from the top down so that a removal moves no node still to come. */
static void sweep_run(struct keyspace *keys, unsigned db, size_t run) {
    struct table *live = keys->databases[db].live;
    size_t first = MAX(run * NODES_PER_RUN, 1), last = MIN((run + 1) * NODES_PER_RUN - 1, live->count);
    for (size_t node = first; node <= last; node++)
        if (table_node(live, (uint32_t)node)->has_deadline) prefetch(table_record(live, (uint32_t)node));

    /* The bound is rebuilt from the keys that stay and from those that removals move in. */
    deadlines_correct(&live->deadlines, run, NO_DEADLINE);
    for (uint32_t node = (uint32_t)last; node >= first; node--) {
        if (!table_node(live, node)->has_deadline) continue;
        int64_t deadline = table_entry(live, node).deadline;
        if (deadline_has_passed(deadline, keys->now_ms))
            keyspace_remove_node(keys, db, node, EFFECT_EXPIRED);
        else
            deadlines_note(&live->deadlines, node, deadline);
    }
}

bool expiry_step(struct keyspace *keys) {
    struct upkeep_position *at = &keys->upkeep;
    /* One more than all, since the first database is entered partway. */
    for (unsigned tried = 0; keys->used_databases > 0 && tried <= keys->used_databases; tried++) {
        struct table *live = keys->databases[at->expiry_db].live;
        size_t run = live && live->with_deadline
                         ? deadlines_next_run(&live->deadlines, at->expiry_run, MAX(keys->now_ms - 1, 0))
                         : NO_RUN;
        if (run != NO_RUN) {
            sweep_run(keys, at->expiry_db, run);
            at->expiry_run = run + 1;
            return true;
        }
        at->expiry_db = (at->expiry_db + 1) % keys->used_databases;
        at->expiry_run = 0;
    }
    return false;
}

static bool step_in_any_table(struct keyspace *keys, bool (*step)(struct table *table)) {
    for (unsigned tried = 0; tried < keys->used_databases; tried++) {
        keys->upkeep.table_db = (keys->upkeep.table_db + 1) % keys->used_databases;
        struct table *live = keys->databases[keys->upkeep.table_db].live;
        if (live && step(live)) return true;
    }
    return false;
}

static bool table_step(struct keyspace *keys) {
    return step_in_any_table(keys, table_upkeep);
}

bool keyspace_reclaim_step(struct keyspace *keys) {
    return store_reclaim_step(&keys->store);
}

bool keyspace_upkeep(struct keyspace *keys, bool may_remove) {
    static bool (*const steps[])(struct keyspace *) = {expiry_step, table_step, thaw_step,
                                                       keyspace_reclaim_step, ageing_step};
    for (size_t tried = 0; tried < COUNT_OF(steps); tried++) {
        bool (*step)(struct keyspace *) = steps[keys->upkeep.turn++ % COUNT_OF(steps)];
        if ((may_remove || step != expiry_step) && step(keys)) return true;
    }
    keyspace_trim_scratch(keys);
    return false;
}

void keyspace_trim_scratch(struct keyspace *keys) {
    frozen_scratch_trim(keys->reading, KEPT_SCRATCH_BYTES);
    buffer_reset(&keys->write_head, KEPT_SCRATCH_BYTES);
}
