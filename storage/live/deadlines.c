#include "storage/live/deadlines.h"

#include <assert.h>

#include "storage/entry.h"

enum { NODES_PER_GROUP = NODES_PER_RUN * RUNS_PER_GROUP, GROUP_BYTES = RUNS_PER_GROUP * sizeof(uint64_t) };

/* Larger for an earlier deadline, and above zero for every one. */
static uint64_t urgency(int64_t deadline) {
    return deadline == NO_DEADLINE ? 0 : ~(uint64_t)deadline;
}

static size_t group_count(const struct deadlines *index) {
    return MIN(index->groups.size / sizeof(uint64_t), index->runs.size / GROUP_BYTES);
}

static bool resize(struct deadlines *index, size_t groups) {
    return region_resize(&index->runs, groups * GROUP_BYTES) &&
           region_resize(&index->groups, groups * sizeof(uint64_t));
}

bool deadlines_reserve(struct deadlines *index, size_t nodes) {
    size_t groups = nodes / NODES_PER_GROUP + 1;
    return groups <= group_count(index) || resize(index, groups + groups / 8);
}

bool deadlines_has_room(const struct deadlines *index, uint32_t node) {
    return node / NODES_PER_GROUP < group_count(index);
}

void deadlines_shrink(struct deadlines *index, size_t nodes) {
    size_t groups = nodes / NODES_PER_GROUP + 1;
    if (group_count(index) > 2 * groups) resize(index, groups);
}

void deadlines_deinit(struct deadlines *index) {
    region_release(&index->runs);
    region_release(&index->groups);
}

void deadlines_note(struct deadlines *index, uint32_t node, int64_t deadline) {
    uint64_t *run = (uint64_t *)index->runs.data + node / NODES_PER_RUN;
    uint64_t *group = (uint64_t *)index->groups.data + node / NODES_PER_GROUP;
    *run = MAX(*run, urgency(deadline));
    *group = MAX(*group, urgency(deadline));
}

void deadlines_correct(struct deadlines *index, size_t run, int64_t earliest) {
    if (run / RUNS_PER_GROUP < group_count(index)) ((uint64_t *)index->runs.data)[run] = urgency(earliest);
}

size_t deadlines_next_run(struct deadlines *index, size_t from, int64_t limit) {
    assert(limit >= 0); /* inverted, a negative one would match runs that have no deadline */
    uint64_t *runs = index->runs.data, *groups = index->groups.data, wanted = ~(uint64_t)limit;
    for (size_t group = from / RUNS_PER_GROUP; group < group_count(index); group++) {
        if (groups[group] < wanted) continue;
        size_t first = group * RUNS_PER_GROUP, end = first + RUNS_PER_GROUP;
        for (size_t run = MAX(first, from); run < end; run++)
            if (runs[run] >= wanted) return run;
        groups[group] = 0;
        for (size_t run = first; run < end; run++) groups[group] = MAX(groups[group], runs[run]);
    }
    return NO_RUN;
}
