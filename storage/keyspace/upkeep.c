/* Background work, in steps of some microseconds each. The tasks rotate, so none can starve another. */
#include "storage/keyspace/internal.h"
#include "storage/keyspace/loads.h"

#define KEPT_SCRATCH_BYTES (256 * KIB)

enum {
    /* A sweep looks at 32 keys. So it keeps up with any load once a quarter of those that it meets are dead.
     */
    DEADLINES_PER_SWEEP = 8,
    /* A step frees or moves 64 KB, or looks at 512 keys. */
    GROWTH_PER_RECLAIM_STEP = 4 * KIB,
};

static bool table_step(struct keyspace *keys) {
    uint64_t *listed = keys->census.may_need_upkeep;
    census_update(keys);
    for (unsigned word = 0; word * 64 < keys->used_databases; word++) {
        while (listed[word]) {
            unsigned db = word * 64 + (unsigned)__builtin_ctzll(listed[word]);
            bit_clear(listed, db);
            if (!keys->databases[db].live || !table_upkeep(keys->databases[db].live)) continue;
            census_note_change(keys, db); /* which lists it again */
            return true;
        }
    }
    return large_settle_step(&keys->store);
}

bool keyspace_reclaim_step(struct keyspace *keys) {
    return store_reclaim_step(&keys->store);
}

bool keyspace_upkeep(struct keyspace *keys) {
    static bool (*const steps[])(struct keyspace *) = {
        expiry_step, table_step, thaw_step, load_step, copies_step, keyspace_reclaim_step, ageing_step};
    for (size_t tried = 0; tried < COUNT_OF(steps); tried++)
        if (steps[keys->upkeep.next_task++ % COUNT_OF(steps)](keys)) return true;
    keys->upkeep.is_wanted = false;
    return false;
}

void keyspace_request_upkeep(struct keyspace *keys) {
    keys->upkeep.is_wanted = true;
}

void keyspace_set_thaws_on_read(struct keyspace *keys, bool thaws) {
    keys->thaws_on_read = thaws;
}

void keyspace_set_thaw_room(struct keyspace *keys, struct thaw_room room) {
    keys->thaw_room = room;
}

void keyspace_reclaim_for(struct keyspace *keys, size_t bytes) {
    size_t steps = bytes / GROWTH_PER_RECLAIM_STEP + 1;
    while (steps > 0 && keyspace_reclaim_step(keys)) steps--;
}

void keyspace_keep_pace(struct keyspace *keys) {
    struct upkeep_position *at = &keys->upkeep;
    size_t sweeps = at->new_deadlines / DEADLINES_PER_SWEEP;
    while (sweeps > 0 && expiry_step(keys)) sweeps--;
    at->new_deadlines = 0;
    keyspace_reclaim_for(keys, keys->store.heap.grown);
    keys->store.heap.grown = 0;
}

void keyspace_trim_scratch(struct keyspace *keys) {
    frozen_scratch_trim(keys->reading, KEPT_SCRATCH_BYTES);
    buffer_reset(&keys->write_head, KEPT_SCRATCH_BYTES);
    editor_space_trim(&keys->editing, KEPT_SCRATCH_BYTES);
}
