/* Firn's two tables beside the alternatives, one lookup at a time and with no prefetching. */
#include <cdb.h>
#include <fcntl.h>
#include <unistd.h>

#include "tests/bench/theory.h"

enum { KEYS = 1000000, UNIVERSE = 1 << 26, LOOKUPS = 2000000 };

/* The builders below take no context. */
static const struct scratch *folder;
static struct random *draws;

static void *live_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    static struct store store;
    store_init(&store, draws);
    struct table *table = table_create(&store);
    for (size_t i = 0; i < count; i++)
        REQUIRE(table_put(table, table_find(table, bytes_of(&keys[i])),
                          &(struct entry){.key = bytes_of(&keys[i]), .value = SLICE("")}));
    while (table_upkeep(table)) {
    }
    *bytes = table_memory(table) + store_memory(&store);
    return table;
}

static bool live_has(void *table, uint64_t key) {
    return table_find(table, bytes_of(&key)).node != 0;
}

static void live_destroy(void *table) {
    store_deinit(((struct table *)table)->store);
}

static void *frozen_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    struct frozen *file = freeze_keys(folder, draws, keys, count);
    *bytes = file->header.file_size;
    return file;
}

static bool frozen_has(void *context, uint64_t key) {
    static struct buffer scratch;
    struct frozen *file = context;
    struct frozen_record record;
    return frozen_find(file, file->tables, bytes_of(&key), &scratch, &record) == STATUS_OK;
}

static void frozen_destroy(void *file) {
    frozen_release(file);
}

static void *tinycdb_build(const uint64_t *keys, size_t count, uint64_t universe, size_t *bytes) {
    struct cdb_make maker;
    struct cdb *cdb = malloc(sizeof *cdb);
    int fd = openat(folder->fd, "t.cdb", O_RDWR | O_CREAT | O_TRUNC, 0600);
    REQUIRE(cdb && cdb_make_start(&maker, fd) == 0);
    for (size_t i = 0; i < count; i++) REQUIRE(cdb_make_add(&maker, &keys[i], sizeof *keys, "", 0) == 0);
    REQUIRE(cdb_make_finish(&maker) == 0 && fsync(fd) == 0 && cdb_init(cdb, fd) == 0);
    *bytes = (size_t)lseek(fd, 0, SEEK_END);
    return cdb;
}

static bool tinycdb_has(void *cdb, uint64_t key) {
    return cdb_find(cdb, &key, sizeof key) > 0;
}

static void tinycdb_destroy(void *cdb) {
    close(cdb_fileno((struct cdb *)cdb));
    cdb_free(cdb);
    free(cdb);
}

static const struct baseline real_tables[] = {
    {"Firn's live table", "O(1) expected, for any keys", 0, live_build, live_has, live_destroy},
    {"Firn's frozen table", "O(1), with checksums", 0, frozen_build, frozen_has, frozen_destroy},
    {"tinycdb", "O(n) for chosen keys", 0, tinycdb_build, tinycdb_has, tinycdb_destroy},
    {0},
};

/* The stored keys are even, so the next integer is a miss. */
static double time_lookups(const struct baseline *baseline, void *set, const uint64_t *keys, size_t count,
                           bool hitting) {
    int64_t start_us = monotonic_us();
    for (size_t i = 0; i < LOOKUPS; i++)
        REQUIRE(baseline->has(set, keys[i * 7919 % count] + !hitting) == hitting);
    return ns_each_since(start_us, LOOKUPS);
}

static void print_rows(const struct baseline *baselines, const uint64_t *keys) {
    for (const struct baseline *baseline = baselines; baseline->name; baseline++) {
        size_t count = baseline->most_keys ? baseline->most_keys : KEYS, bytes;
        int64_t start_us = monotonic_us();
        void *set = baseline->build(keys, count, UNIVERSE, &bytes);
        double build_ns = ns_each_since(start_us, count),
               hit_ns = time_lookups(baseline, set, keys, count, true);
        printf("| %s | %s | %zu | %.0f | %.0f | %.0f | %.0f |\n", baseline->name, baseline->lookup_cost,
               count, build_ns, hit_ns, time_lookups(baseline, set, keys, count, false),
               (double)bytes / (double)count);
        baseline->destroy(set);
    }
}

void compare_with_alternatives(const struct scratch *scratch, struct random *random) {
    enum { SPACING = UNIVERSE / KEYS / 2 };
    uint64_t *keys = calloc(KEYS, sizeof *keys);
    REQUIRE(keys);
    folder = scratch;
    draws = random;
    for (size_t i = 0; i < KEYS;
         i++) { /* shuffled as they are made, so that no structure is helped by order */
        size_t place = random_below(random, i + 1);
        keys[i] = keys[place];
        keys[place] = 2 * (1 + i * SPACING + random_below(random, SPACING));
    }
    puts("@alternatives\n| structure | lookup | keys | build, ns a key | hit, ns | miss, ns | bytes a key "
         "|\n|---|---|--:|--:|--:|--:|--:|");
    print_rows(real_tables, keys);
    print_rows(textbook_baselines, keys);
    free(keys);
}

void compare_under_attack(struct random *random) {
    static uint64_t keys[32000];
    const struct baseline *const contenders[] = {division_chaining, real_tables};
    draws = random;
    puts("@attack\n| keys | division method, ns an insert | Firn, ns an insert |\n|--:|--:|--:|");
    for (size_t count = 4000; count <= COUNT_OF(keys); count *= 2) {
        for (size_t i = 0; i < count; i++) keys[i] = (i + 1) * prime_from(count);
        printf("| %zu |", count);
        for (size_t i = 0; i < COUNT_OF(contenders); i++) {
            size_t bytes;
            int64_t start_us = monotonic_us();
            void *set = contenders[i]->build(keys, count, 0, &bytes);
            printf(" %.0f |", ns_each_since(start_us, count));
            contenders[i]->destroy(set);
        }
        putchar('\n');
    }
}
