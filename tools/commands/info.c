#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "common/number.h"
#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
#include "tools/files.h"
#include "tools/tool.h"
#include "tools/types.h"

enum { BUCKET_SIZES = 33, BAR_WIDTH = 40 };

struct histogram {
    uint64_t buckets[BUCKET_SIZES], most;
    size_t sizes; /* one more than the largest */
};

static bool count_buckets(struct frozen *file, struct histogram *histogram, struct error *error) {
    for (const struct frozen_table *table = file->tables; table < file->tables + file->header.table_count;
         table++) {
        for (uint64_t bucket = 0, width; bucket < table->keys; bucket++) {
            if (frozen_bucket_width(file, table, bucket, &width) != STATUS_OK)
                return frozen_explain(STATUS_DAMAGED, file->name, 0, error);
            size_t size = 0;
            while (size * size < width) size++;
            histogram->buckets[size]++;
            histogram->most = MAX(histogram->most, histogram->buckets[size]);
            histogram->sizes = MAX(histogram->sizes, size + 1);
        }
    }
    return true;
}

static void print_types_as_json(const struct type_counts *types) {
    printf(",\"keys_by_type\":{");
    for (enum value_type type = 0; type < VALUE_TYPES; type++)
        printf("%s\"%s\":%" PRIu64, type ? "," : "", type_name(type), types->keys[type]);
    putchar('}');
}

static void print_types_as_text(const struct type_counts *types) {
    printf("types      %" PRIu64 " string", types->keys[TYPE_STRING]);
    struct error collections;
    if (describe_collections(types, &collections)) printf(", %s", collections.text);
    putchar('\n');
}

/* For both, `types` is NULL if they are not known. */

static void print_json(const struct frozen *file, const struct type_counts *types,
                       const struct histogram *histogram) {
    struct frozen_figure figures[FROZEN_FIGURES];
    frozen_figures(file, figures);
    printf("{\"format_version\":%" PRIu32, file->header.version);
    for (size_t i = 0; i < FROZEN_FIGURES; i++) printf(",\"%s\":%" PRIu64, figures[i].name, figures[i].value);
    if (types) print_types_as_json(types);
    printf(",\"keys_by_database\":{");
    for (size_t i = 0; i < file->header.table_count; i++)
        printf("%s\"%" PRIu64 "\":%" PRIu64, i ? "," : "", file->tables[i].db, file->tables[i].keys);
    printf("},\"buckets_by_size\":[");
    for (size_t size = 0; size < histogram->sizes; size++)
        printf("%s%" PRIu64, size ? "," : "", histogram->buckets[size]);
    puts("]}");
}

static void print_text(const struct frozen *file, const struct type_counts *types,
                       const struct histogram *histogram) {
    struct frozen_totals totals = frozen_totals(file);
    double keys = (double)MAX(totals.keys, 1);
    char taken[64] = "at an unknown time";
    struct tm parts;
    if (gmtime_r(&(time_t){file->header.instant_ms / 1000}, &parts))
        strftime(taken, sizeof taken, "%Y-%m-%d %H:%M:%S UTC", &parts);
    printf("format     version %" PRIu32 "\n", file->header.version);
    printf("taken      %s, in %" PRId64 " ms\n", taken, file->header.build_ms);
    printf("keys       %" PRIu64 ", %" PRIu64 " of them with a deadline\n", totals.keys,
           totals.with_deadline);
    for (size_t i = 0; i < file->header.table_count; i++)
        printf("  db %-5" PRIu64 " %" PRIu64 "\n", file->tables[i].db, file->tables[i].keys);
    if (types) print_types_as_text(types);
    printf("bytes      %" PRIu64 "\n", file->header.file_size);
    printf("  records  %" PRIu64 "\n", file->header.records_end - FROZEN_HEADER_BYTES);
    printf("  index    %" PRIu64 " (%.1f per key)\n", totals.index_bytes, (double)totals.index_bytes / keys);
    printf("buckets    %" PRIu64 "\n", totals.keys);
    printf("slots      %" PRIu64 " (%.2f per key)\n", totals.slots, (double)totals.slots / keys);
    printf("draws      %" PRIu64 " at the first level; %" PRIu64
           " at the second, for %s of two keys or more\n",
           totals.first_draws, totals.second_draws, quantity(totals.shared_buckets, "bucket").text);
    if (histogram->most == 0) return;
    puts("\nkeys  buckets");
    for (size_t size = 0; size < histogram->sizes; size++) {
        printf("%4zu  %-10" PRIu64 " ", size, histogram->buckets[size]);
        for (uint64_t bar = (histogram->buckets[size] * BAR_WIDTH + histogram->most - 1) / histogram->most;
             bar > 0; bar--)
            putchar('#');
        putchar('\n');
    }
}

/* The other figures do not come from the records, and are most wanted when one of those is damaged. */
static void print_info(const struct frozen *file, const struct histogram *histogram, bool as_json) {
    struct type_counts types;
    struct error fault;
    bool has_types = count_types(file, &types, &fault);
    if (!has_types)
        fprintf(stderr, "firn-snapshot: warning: cannot count the keys by type: %s\n", fault.text);
    (as_json ? print_json : print_text)(file, has_types ? &types : NULL, histogram);
}

enum outcome run_info(const struct options *options, struct error *error) {
    struct frozen *file = snapshot_open(options->operands[0], error);
    struct histogram histogram = {0};
    bool counted = file && count_buckets(file, &histogram, error);
    if (counted) print_info(file, &histogram, options->json);
    frozen_release(file);
    return outcome_of(counted);
}
