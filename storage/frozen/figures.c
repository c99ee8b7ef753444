#include "storage/frozen/figures.h"

struct frozen_totals frozen_totals(const struct frozen *file) {
    struct frozen_totals totals = {0};
    for (const struct frozen_table *table = file->tables; table < file->tables + file->header.table_count;
         table++) {
        totals.keys += table->keys;
        totals.with_deadline += table->with_deadline;
        totals.slots += table->slots;
        totals.index_bytes += frozen_index_end(table) - table->index_offset;
        totals.first_draws += table->first_draws;
        totals.second_draws += table->second_draws;
        totals.shared_buckets += table->shared_buckets;
    }
    return totals;
}

void frozen_figures(const struct frozen *file, struct frozen_figure figures[FROZEN_FIGURES]) {
    struct frozen_totals totals = frozen_totals(file);
    const struct frozen_figure all[FROZEN_FIGURES] = {
        {"keys", totals.keys},
        {"keys_with_deadline", totals.with_deadline},
        {"databases", file->header.table_count},
        {"bytes", file->header.file_size},
        {"index_bytes", totals.index_bytes},
        {"taken_at_ms", (uint64_t)file->header.instant_ms},
        {"time_taken_ms", (uint64_t)file->header.build_ms},
        {"buckets", totals.keys},
        {"slots", totals.slots},
        {"draws", totals.first_draws + totals.second_draws},
        {"first_level_draws", totals.first_draws},
        {"second_level_draws", totals.second_draws},
    };
    memcpy(figures, all, sizeof all);
}
