/* A line that starts with @ names the table after it, for tests/bench/report.py. */
#include "tests/bench/theory.h"

#include "storage/frozen/figures.h"

struct resizing {
    struct table *table;
    uint64_t operations, most_moved;
};

/* The keys are the integers from 0: as regular as keys can be. */
static void resize_to(struct resizing *run, uint64_t count) {
    struct table *table = run->table;
    for (; table->count != count; run->operations++) {
        uint64_t key = table->count < count ? table->count : table->count - 1, before = table->keys_moved;
        struct place place = table_find(table, bytes_of(&key));
        if (place.node)
            table_remove(table, place);
        else
            REQUIRE(table_put(table, place, &(struct entry){.key = bytes_of(&key), .value = SLICE("")}));
        run->most_moved = MAX(run->most_moved, table->keys_moved - before);
    }
}

static void print_chains(struct table *table) {
    while (table_upkeep(table)) {
    }
    uint64_t squares = 0, longest = 0;
    for (size_t slot = 0; slot < table->slots.count; slot++) {
        uint64_t length = 0;
        for (uint32_t node = ((uint32_t *)table->slots.heads.data)[slot]; node;
             node = table_node(table, node)->next)
            length++;
        squares += length * length;
        longest = MAX(longest, length);
    }
    double load = (double)table->count / (double)table->slots.count;
    printf("| %.2f | %.3f | %.3f | %lu |\n", load, 1 + load, (double)squares / table->count,
           (unsigned long)longest);
}

static void measure_chains(struct random *random) {
    enum { SLOTS = 1 << 22 };
    struct store store;
    store_init(&store, random);
    struct resizing run = {.table = table_create(&store)};
    puts("@chains\n| α | 1 + α | length of a stored key's chain | longest chain |\n|--:|--:|--:|--:|");
    for (uint64_t quarters = 4; quarters > 0; quarters--) {
        resize_to(&run, SLOTS / 4 * quarters);
        print_chains(run.table);
    }
    store_deinit(&store);
}

static void print_moves(const char *workload, struct resizing *run, uint64_t *moved_before) {
    printf("| Firn | %s | %.2f | %lu |\n", workload,
           (double)(run->table->keys_moved - *moved_before) / (double)run->operations,
           (unsigned long)run->most_moved);
    *moved_before = run->table->keys_moved;
    run->operations = run->most_moved = 0;
}

static void measure_moves(struct random *random) {
    enum { MANY = 5000000, FEW = 4096, SWINGS = 10000 };
    struct store store;
    store_init(&store, random);
    struct resizing run = {.table = table_create(&store)};
    uint64_t moved = 0;
    puts("@moves\n| rule | workload | keys moved per operation | most in one operation |\n|---|---|--:|--:|");
    resize_to(&run, MANY);
    print_moves("grow to 5M keys", &run, &moved);
    resize_to(&run, 0);
    print_moves("shrink to none", &run, &moved);
    resize_to(&run, FEW);
    print_moves("grow to 4,096 keys", &run, &moved);
    for (size_t i = 0; i < SWINGS; i++) resize_to(&run, FEW + 1 - i % 2);
    print_moves("one key comes and goes at 4,096", &run, &moved);
    printf("| grow by one slot | grow to 4,096 keys | %.2f | all |\n", moves_when_growing_by_one(FEW));
    printf("| halve at half full | one key comes and goes at 4,096 | %.2f | all |\n",
           moves_when_shrinking_at_half(FEW, SWINGS));
    store_deinit(&store);
}

struct frozen *freeze_keys(const struct scratch *scratch, struct random *random, const uint64_t *keys,
                           size_t count) {
    struct error error;
    struct builder *builder =
        builder_create(&(struct builder_options){.directory = scratch->fd, .random = random}, &error);
    REQUIRE(builder);
    for (size_t i = 0; i < count; i++)
        REQUIRE(
            builder_add(builder, 0, &(struct entry){.key = bytes_of(&keys[i]), .value = SLICE("")}, &error));
    REQUIRE(builder_finish(builder, "t.fks", &error));
    builder_destroy(builder);
    struct frozen *file = frozen_open(file_open_regular(scratch->fd, "t.fks", 0, &error), "t.fks", &error);
    REQUIRE(file);
    return file;
}

/* A lookup compares a key only if its slot holds a record. Returns how often one for an absent key did. */
static double probe_every_key(struct frozen *file, const uint64_t *keys, size_t count) {
    struct buffer scratch = {0};
    size_t compared = 0;
    for (size_t i = 0; i < 2 * count; i++) {
        uint64_t key = i < count ? keys[i] : ~keys[i - count];
        struct frozen_record record;
        struct frozen_search search = frozen_search_begin(file->tables, bytes_of(&key));
        frozen_search_bucket(file, file->tables, &search);
        frozen_search_slot(file, &search);
        compared += i >= count && search.status == STATUS_OK;
        REQUIRE(frozen_search_finish(file, file->tables, &search, bytes_of(&key), &scratch, &record) ==
                (i < count ? STATUS_OK : STATUS_MISSING));
    }
    buffer_release(&scratch);
    return (double)compared / (double)count;
}

static void measure_frozen(const struct scratch *scratch, struct random *random) {
    enum { MOST_KEYS = 10000000 };
    uint64_t *keys = malloc(MOST_KEYS * sizeof *keys);
    REQUIRE(keys);
    for (size_t i = 0; i < MOST_KEYS; i++) keys[i] = i;
    puts("@frozen\n| n | Σc² / n | first-level draws | second-level draws a bucket | index, bytes a key | "
         "build, ns a key | comparisons a miss |\n|--:|--:|--:|--:|--:|--:|--:|");
    for (size_t count = 10000; count <= MOST_KEYS; count *= 10) {
        int64_t start_us = monotonic_us();
        struct frozen *file = freeze_keys(scratch, random, keys, count);
        double build_ns = ns_each_since(start_us, count), n = (double)count;
        struct frozen_totals totals = frozen_totals(file);
        printf("| %zu | %.3f | %lu | %.3f | %.2f | %.0f | %.2f |\n", count, (double)totals.slots / n,
               (unsigned long)totals.first_draws, (double)totals.second_draws / (double)totals.shared_buckets,
               (double)totals.index_bytes / n, build_ns, probe_every_key(file, keys, count));
        frozen_release(file);
    }
    free(keys);
}

int main(void) {
    struct random random = random_from_system();
    struct scratch scratch = scratch_create();
    measure_chains(&random);
    measure_moves(&random);
    measure_frozen(&scratch, &random);
    compare_under_attack(&random);
    compare_with_alternatives(&scratch, &random);
    scratch_remove(&scratch);
    return EXIT_SUCCESS;
}
