/* Finding the live keys whose deadlines have passed. A cursor goes round the databases, and in each visits
 * only the runs of nodes that are due. */
#include "storage/keyspace/internal.h"

/* A lap looks at every database, so with many of them it rests for longer before the next. */
enum { DATABASES_PER_MS_OF_REST = 256 };

static bool drop_expired(void *context, uint32_t node) {
    struct keyspace *keys = context;
    return keyspace_drop_node(keys, keys->upkeep.expiry_db, node, EFFECT_EXPIRED);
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
    return table_sweep_run(keys->databases[at->expiry_db].live, at->expiry_run++, keys->now_ms, drop_expired,
                           keys);
}
