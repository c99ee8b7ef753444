/* Counts and sizes of a snapshot, from its descriptors alone. */
#pragma once

#include "storage/frozen/frozen.h"

struct frozen_totals {
    uint64_t keys, with_deadline, slots, index_bytes, first_draws, second_draws, shared_buckets;
};
struct frozen_totals frozen_totals(const struct frozen *file);

/* The same and more, under the names that users see. */
enum { FROZEN_FIGURES = 12 };
struct frozen_figure {
    const char *name;
    uint64_t value;
};
void frozen_figures(const struct frozen *file, struct frozen_figure figures[FROZEN_FIGURES]);
