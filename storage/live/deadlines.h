/* Where in a table's node array the deadlines are, at a quarter of a byte per key.
 *
 * Each run of nodes has a bound that is no later than its earliest deadline, and each group of runs has
 * such a bound too. Setting a deadline lowers the bounds at once. Removing one leaves them early, which
 * costs one needless look, after which the looker corrects them. */
#pragma once

#include <stdint.h>

#include "storage/region.h"

enum { NODES_PER_RUN = 32, RUNS_PER_GROUP = 256 };

#define NO_RUN SIZE_MAX

/* All zeros is an empty index. Bounds are stored inverted, so that zero means "no deadline here". */
struct deadlines {
    struct region runs, groups;
};

/* Makes room for the nodes numbered below `nodes`. */
bool deadlines_reserve(struct deadlines *index, size_t nodes);
void deadlines_deinit(struct deadlines *index);

/* Gives up most of the room past `nodes`. */
void deadlines_shrink(struct deadlines *index, size_t nodes);

bool deadlines_has_room(const struct deadlines *index, uint32_t node);

/* There must be room for the node. */
void deadlines_note(struct deadlines *index, uint32_t node, int64_t deadline);

/* Replaces a run's bound with its true earliest deadline, which may be NO_DEADLINE. */
void deadlines_correct(struct deadlines *index, size_t run, int64_t earliest);

/* The first run from `from` on that may hold a deadline at or before `limit`, or NO_RUN. */
size_t deadlines_next_run(struct deadlines *index, size_t from, int64_t limit);
