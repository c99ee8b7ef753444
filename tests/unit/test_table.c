#include "tests/unit/unit.h"

struct fixture {
    struct random random;
    struct table *table;
    uint64_t most_moved; /* by one operation */
};

static int set_up(void **state) {
    struct fixture *f = calloc(1, sizeof *f);
    REQUIRE(f);
    f->random = random_from_seed(3);
    f->table = table_create(&f->random);
    *state = f;
    return f->table == NULL;
}

static int tear_down(void **state) {
    table_destroy(((struct fixture *)*state)->table);
    free(*state);
    return 0;
}

static struct place find(struct fixture *f, uint64_t number) {
    struct name name;
    return table_find(f->table, numbered(&name, number));
}

static void put(struct fixture *f, uint64_t number, struct slice value) {
    struct name name;
    uint64_t before = f->table->keys_moved;
    assert_true(table_put(f->table, find(f, number),
                          &(struct entry){.key = numbered(&name, number), .value = value}));
    f->most_moved = MAX(f->most_moved, f->table->keys_moved - before);
}

static void erase(struct fixture *f, uint64_t number) {
    uint64_t before = f->table->keys_moved;
    REQUIRE(find(f, number).node);
    table_remove(f->table, find(f, number));
    f->most_moved = MAX(f->most_moved, f->table->keys_moved - before);
}

static void resize_to(struct fixture *f, uint32_t count) {
    while (f->table->count < count) put(f, f->table->count, SLICE("v"));
    while (f->table->count > count) erase(f, f->table->count - 1);
}

static void settle(struct fixture *f) {
    while (table_upkeep(f->table)) {
    }
}

static void thresholds_are_exact(void **state) {
    static const uint32_t steps[][2] = {{0, 16},      {16, 16},    {17, 32},   {1024, 1024},
                                        {1025, 2048}, {512, 2048}, {511, 512}, {128, 512},
                                        {127, 128},   {31, 32},    {7, 16},    {0, 16}};
    struct fixture *f = *state;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        resize_to(f, steps[i][0]);
        assert_int_equal(table_slot_count(f->table), steps[i][1]);
        assert_int_equal(f->table->hash_draws, f->table->resizes + 1);
        settle(f);
    }
    assert_int_equal(f->table->resizes, 7 + 4);
}

static void a_resize_draws_a_whole_new_function(void **state) {
    struct fixture *f = *state;
    struct hash_function before = f->table->slots.hash;
    resize_to(f, 17);
    for (size_t i = 0; i < HASH_WORDS; i++)
        assert_int_not_equal(before.words[i], f->table->slots.hash.words[i]);
}

static void work_per_operation_is_bounded(void **state) {
    enum { KEYS = 100000 };
    struct fixture *f = *state;
    resize_to(f, KEYS);
    assert_in_range(f->table->keys_moved, KEYS / 2, 2 * KEYS);
    resize_to(f, 0);
    assert_in_range(f->table->keys_moved, KEYS, 3 * KEYS);
    assert_in_range(f->most_moved, 1, 2 * TABLE_SLOTS_PER_STEP);
}

static void oscillating_at_a_threshold_does_not_thrash(void **state) {
    static const uint32_t edges[] = {4096, 2047,
                                     2048}; /* doubling, quartering, and doubling straight after it */
    struct fixture *f = *state;
    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        resize_to(f, edges[i] + (i == 1));
        uint64_t resizes = f->table->resizes, moved = f->table->keys_moved;
        for (size_t round = 0; round < 5000; round++) {
            resize_to(f, edges[i]);
            resize_to(f, edges[i] + 1);
        }
        assert_int_equal(f->table->resizes, resizes + 1);
        assert_in_range(f->table->keys_moved - moved, edges[i], edges[i] + TABLE_SLOTS_PER_STEP);
    }
}

static void a_long_chain_forces_a_redraw(void **state) {
    struct fixture *f = *state;
    resize_to(f, 600);
    settle(f);
    uint64_t draws = f->table->hash_draws, resizes = f->table->resizes, last = 0;
    const uint32_t *head = find(f, 0).head;
    for (uint64_t number = 1000, added = 0; added <= TABLE_CHAIN_LIMIT && f->table->hash_draws == draws;
         number++) {
        if (find(f, number).head != head) continue;
        put(f, last = number, SLICE("v"));
        added++;
    }
    settle(f);
    assert_int_equal(f->table->hash_draws, draws + 1);
    assert_int_equal(f->table->resizes, resizes);
    assert_true(find(f, last).node);
    assert_in_range(find(f, 0).chain_length, 0, 8);
}

static void it_agrees_with_an_array(void **state) {
    enum { KEYS = 3000 };
    static const char bytes[] = "0123456789abcdefghijklmnopqrstuvwxyz0123456789abcdefghijklmnopqrstuvwxyz";
    struct fixture *f = *state;
    struct slice model[KEYS] = {0};
    for (size_t step = 0; step < 200000; step++) {
        uint64_t number = random_below(&f->random, KEYS), node = find(f, number).node;
        assert_int_equal(node != 0, model[number].data != NULL);
        if (node) ASSERT_SLICE(table_entry(f->table, (uint32_t)node).value, model[number]);
        bool growing = step / 20000 % 2 == 0;
        if (random_below(&f->random, 20) < (growing ? 18 : 1)) {
            put(f, number, model[number] = (struct slice){bytes + step % 30, random_below(&f->random, 40)});
        } else if (node) {
            erase(f, number);
            model[number].data = NULL;
        }
        if (step % 97 == 0) table_upkeep(f->table);
    }
    assert_in_range(f->table->resizes, 15, 100);
}

static void scattered_deletes_give_memory_back(void **state) {
    enum { KEYS = 150000 };
    struct fixture *f = *state;
    for (uint64_t i = 0; i < KEYS; i++) put(f, i, SLICE("0123456789abcdef0123456789abcdef"));
    size_t full = f->table->heap.touched + f->table->nodes.size;
    for (uint64_t i = 0; i < KEYS; i++)
        if (i % 10) erase(f, i);
    settle(f);
    assert_in_range(f->table->heap.touched + f->table->nodes.size, 1, full / 7);
    for (uint64_t i = 0; i < KEYS; i += 10)
        ASSERT_SLICE(table_entry(f->table, find(f, i).node).value, SLICE("0123456789abcdef0123456789abcdef"));
}

static void appending_copies_a_bounded_multiple(void **state) {
    struct fixture *f = *state;
    put(f, 0, SLICE(""));
    size_t copied = 0, length = 0;
    for (; length < 2 * MIB; length += 10) {
        const char *before = table_record(f->table, 1);
        assert_true(table_patch(f->table, 1, length, SLICE("0123456789")));
        if (table_record(f->table, 1) != before) copied += length;
    }
    assert_in_range(copied, length, 32 * length);
    ASSERT_SLICE(slice_after(table_entry(f->table, 1).value, length - 12), SLICE("890123456789"));
}

int run_table_tests(void) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest table[] = {
        TEST(thresholds_are_exact),
        TEST(a_resize_draws_a_whole_new_function),
        TEST(work_per_operation_is_bounded),
        TEST(oscillating_at_a_threshold_does_not_thrash),
        TEST(a_long_chain_forces_a_redraw),
        TEST(it_agrees_with_an_array),
        TEST(scattered_deletes_give_memory_back),
        TEST(appending_copies_a_bounded_multiple),
    };
    return cmocka_run_group_tests(table, NULL, NULL);
}
