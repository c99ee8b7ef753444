/* Finding the live keys whose deadlines have passed. A cursor goes round the databases, and in each visits
 * only the runs of nodes that are due. */
#include <assert.h>

#include "storage/keyspace/internal.h"

/* A lap looks at every database, so with many of them it rests for longer before the next. */
enum { DATABASES_PER_MS_OF_REST = 256 };

/* Reclaims the expired keys of one run, from the top down so that a removal moves no node still to come.
 * False if the owner has refused one. */
static bool sweep_run(struct keyspace *keys, unsigned db, size_t run) {
    struct table *live = keys->databases[db].live;
    size_t first = MAX(run * NODES_PER_RUN, 1), last = MIN((run + 1) * NODES_PER_RUN - 1, live->count);
    for (size_t node = first; node <= last; node++)
        if (table_node(live, (uint32_t)node)->has_deadline) prefetch(table_record(live, (uint32_t)node));

    /* The bound is rebuilt from the keys that stay and from those that removals move in. */
    deadlines_correct(&live->deadlines, run, NO_DEADLINE);
    bool is_allowed = true;
    for (uint32_t node = (uint32_t)last; node >= first; node--) {
        if (!table_node(live, node)->has_deadline) continue;
        int64_t deadline = table_entry(live, node).deadline;
        assert(deadline != NO_DEADLINE); /* the node and its record agree */
        if (is_allowed && deadline_has_passed(deadline, keys->now_ms)) {
            is_allowed = keyspace_drop_node(keys, db, node, EFFECT_EXPIRED);
            if (is_allowed) continue;
        }
        deadlines_note(&live->deadlines, node, deadline);
    }
    return is_allowed;
}

/* Moves the cursor to the next run of this lap that is due. False at the lap's end. */
static bool find_due_run(struct keyspace *keys) {
    struct upkeep_position *at = &keys->upkeep;
    for (; at->expiry_db < keys->used_databases; at->expiry_db++, at->expiry_run = 0) {
        struct table *live = keys->databases[at->expiry_db].live;
        if (!live || live->with_deadline == 0) continue;
        at->expiry_run = deadlines_next_run(&live->deadlines, at->expiry_run, MAX(keys->now_ms - 1, 0));
        if (at->expiry_run != NO_RUN && at->expiry_run * NODES_PER_RUN <= live->count) return true;
    }
    return false;
}

/* Sweeps of this lap may have moved due keys behind the cursor, so only a lap that found nothing rests. */
bool expiry_step(struct keyspace *keys) {
    struct upkeep_position *at = &keys->upkeep;
    if (keys->is_passive || keys->steady_ms < at->next_lap_ms) return false;
    if (!find_due_run(keys)) {
        at->expiry_db = 0;
        if (!find_due_run(keys)) {
            at->next_lap_ms = keys->steady_ms + 1 + keys->used_databases / DATABASES_PER_MS_OF_REST;
            return false;
        }
    }
    return sweep_run(keys, at->expiry_db, at->expiry_run++);
}
