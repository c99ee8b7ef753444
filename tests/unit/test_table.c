#include "tests/unit/unit.h"

struct fixture {
    struct random random;
    struct store store;
    struct table *table;
    uint64_t most_moved; /* by one operation */
};

static int set_up(void **state) {
    struct fixture *f = calloc(1, sizeof *f);
    REQUIRE(f);
    f->random = random_from_seed(3);
    store_init(&f->store, &f->random);
    f->table = table_create(&f->store);
    *state = f;
    return f->table == NULL;
}

static int tear_down(void **state) {
    store_deinit(&((struct fixture *)*state)->store);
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

static void finish_table_upkeep(struct fixture *f) {
    while (table_upkeep(f->table) || store_reclaim_step(&f->store)) {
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
        finish_table_upkeep(f);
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

static void expected_keys_take_one_resize_and_hold_the_slots_until_withdrawn(void **state) {
    struct fixture *f = *state;
    resize_to(f, 10);
    table_expect(f->table, 100000);
    assert_false(table_is_resizing(f->table));
    resize_to(f, 1000);
    resize_to(f, 20);
    assert_int_equal(table_slot_count(f->table), 131072);
    assert_int_equal(f->table->resizes, 1);

    table_expect(f->table, 0);
    finish_table_upkeep(f);
    assert_int_equal(table_slot_count(f->table), 32);
    for (uint64_t number = 0; number < 20; number++) assert_true(find(f, number).node);
}

static void work_per_operation_is_bounded(void **state) {
    enum { KEYS = 100000 };
    struct fixture *f = *state;
    resize_to(f, KEYS);
    assert_in_range(f->table->keys_moved, KEYS / 2, 2 * KEYS);
    resize_to(f, 0);
    assert_in_range(f->table->keys_moved, KEYS, 3 * KEYS);
    assert_in_range(f->most_moved, 1, 2 * TABLE_MOVES_PER_STEP);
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
        assert_in_range(f->table->keys_moved - moved, edges[i], edges[i] + TABLE_MOVES_PER_STEP);
    }
}

static void a_long_chain_forces_a_redraw(void **state) {
    struct fixture *f = *state;
    resize_to(f, 600);
    finish_table_upkeep(f);
    uint64_t draws = f->table->hash_draws, resizes = f->table->resizes, last = 0;
    const uint32_t *head = find(f, 0).head;
    for (uint64_t number = 1000, added = 0; added <= TABLE_CHAIN_LIMIT && f->table->hash_draws == draws;
         number++) {
        if (find(f, number).head != head) continue;
        put(f, last = number, SLICE("v"));
        added++;
    }
    finish_table_upkeep(f);
    assert_int_equal(f->table->hash_draws, draws + 1);
    assert_int_equal(f->table->resizes, resizes);
    assert_true(find(f, last).node);
    assert_in_range(find(f, 0).chain_length, 0, 8);
}

/* In every other round only removals bring the resize to its end. */
static void every_key_is_found_after_each_change_in_a_resize(void **state) {
    enum { MOST_KEYS = 1100 };
    struct fixture *f = *state;
    size_t changes_in_resizes = 0, ended_by_removal = 0;
    for (size_t round = 0; round < 10; round++) {
        bool is_present[MOST_KEYS] = {0};
        resize_to(f, 1025);
        memset(is_present, true, f->table->count);
        for (; table_is_resizing(f->table); changes_in_resizes++) {
            uint64_t number = random_below(&f->random, MOST_KEYS), moved = f->table->keys_moved;
            if (round % 2 == 0 && f->table->moved > 0) f->table->changes_to_step = 1; /* so it stays put */
            if (round % 2 == 0 && !is_present[number]) continue;
            if (is_present[number])
                erase(f, number);
            else
                put(f, number, SLICE("v"));
            is_present[number] = !is_present[number];
            ended_by_removal += f->table->moved == 0 && f->table->keys_moved == moved;
            for (uint64_t other = random_below(&f->random, 8); other < MOST_KEYS; other += 8)
                assert_int_equal(find(f, other).node != 0, is_present[other]);
        }
        table_discard(f->table);
        REQUIRE(f->table = table_create(&f->store));
    }
    assert_true(changes_in_resizes > 1000 && ended_by_removal >= 5);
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
        if (step % 97 == 0 && !table_upkeep(f->table)) store_reclaim_step(&f->store);
    }
    assert_in_range(f->table->resizes, 15, 100);
}

static void scattered_deletes_give_memory_back(void **state) {
    enum { KEYS = 150000 };
    struct fixture *f = *state;
    for (uint64_t i = 0; i < KEYS; i++) put(f, i, SLICE("0123456789abcdef0123456789abcdef"));
    size_t full = f->store.heap.touched + f->table->nodes.size;
    for (uint64_t i = 0; i < KEYS; i++)
        if (i % 10) erase(f, i);
    finish_table_upkeep(f);
    assert_in_range(f->store.heap.touched + f->table->nodes.size, 1, full / 7);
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

static void a_large_value_grows_in_its_block_unless_that_is_pinned(void **state) {
    struct fixture *f = *state;
    struct heap *heap = &f->store.heap;
    put(f, 0, SLICE("first"));
    assert_true(table_patch(f->table, 1, 300 * KIB, SLICE("second")) && table_set_deadline(f->table, 1, 99));
    heap_ref block = node_block(table_node(f->table, 1));
    assert_true(table_patch(f->table, 1, MIB, SLICE("third")));
    assert_int_equal(node_block(table_node(f->table, 1)), block);
    assert_int_equal(f->table->tenant.expiring_bytes, heap->used);

    heap_pin(heap, block);
    assert_true(table_patch(f->table, 1, MIB + MIB / 2, SLICE("last")));
    assert_int_not_equal(node_block(table_node(f->table, 1)), block);
    heap_unpin(heap, block);
    struct entry entry = table_entry(f->table, 1);
    assert_memory_equal(entry.value.data + 300 * KIB, "second\0\0", 8);
    assert_memory_equal(entry.value.data + MIB, "third\0\0", 7);
    assert_int_equal(entry.deadline, 99);
    erase(f, 0);
    assert_int_equal(heap->used + f->table->tenant.expiring_bytes, 0);
}

static void small_tables_with_many_sizes_take_little_address_space(void **state) {
    static const char bytes[4000];
    struct fixture *f = *state;
    for (size_t tables = 0; tables < 100; tables++) {
        f->table = table_create(&f->store);
        REQUIRE(f->table);
        for (size_t length = 0; length < sizeof bytes; length += 50)
            put(f, length, (struct slice){bytes, length});
    }
    size_t mapped = 0;
    for (size_t i = 0; i < HEAP_CLASSES; i++) mapped += f->store.heap.classes[i].grains * MAPPING_GRAIN;
    assert_in_range(mapped, f->store.heap.used, f->store.heap.used * 3 / 2);
}

static size_t count_mappings(void) {
    FILE *maps = fopen("/proc/self/maps", "re");
    REQUIRE(maps);
    size_t lines = 0;
    for (int c; (c = getc(maps)) != EOF;) lines += c == '\n';
    fclose(maps);
    return lines;
}

/* The blocks are never touched, so they take no memory. */
static void large_blocks_share_mappings_even_with_gaps_between_them(void **state) {
    enum { BLOCKS = 20000 };
    static heap_ref blocks[BLOCKS];
    struct heap *heap = &((struct fixture *)*state)->store.heap;
    size_t before = count_mappings();
    for (size_t i = 0; i < BLOCKS; i++) assert_true(blocks[i] = heap_allocate(heap, 300 * KIB));
    size_t mapped = heap->pool.mapped_bytes;
    for (size_t i = 0; i < BLOCKS; i += 2) heap_free(heap, blocks[i]);
    assert_in_range(count_mappings(), 1, before + BLOCKS / 20);
    for (size_t i = 0; i < BLOCKS; i += 2) assert_true(blocks[i] = heap_allocate(heap, 300 * KIB));
    assert_in_range(heap->pool.mapped_bytes, 1, mapped);
    for (size_t i = 0; i < BLOCKS; i++) heap_free(heap, blocks[i]);
    assert_int_equal(heap->pool.mapped_bytes, 0);
}

static void a_discarded_table_gives_all_its_memory_back(void **state) {
    struct fixture *f = *state;
    resize_to(f, 50000);
    table_discard(f->table);
    assert_int_equal(store_memory_reserved(&f->store, 0), 0);
    while (store_reclaim_step(&f->store)) {
    }
    assert_int_equal(store_memory(&f->store) + f->store.heap.touched + f->store.heap.pool.own_mappings, 0);
}

int run_table_tests(void) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest table[] = {
        TEST(thresholds_are_exact),
        TEST(a_resize_draws_a_whole_new_function),
        TEST(expected_keys_take_one_resize_and_hold_the_slots_until_withdrawn),
        TEST(work_per_operation_is_bounded),
        TEST(oscillating_at_a_threshold_does_not_thrash),
        TEST(a_long_chain_forces_a_redraw),
        TEST(every_key_is_found_after_each_change_in_a_resize),
        TEST(it_agrees_with_an_array),
        TEST(scattered_deletes_give_memory_back),
        TEST(appending_copies_a_bounded_multiple),
        TEST(a_large_value_grows_in_its_block_unless_that_is_pinned),
        TEST(small_tables_with_many_sizes_take_little_address_space),
        TEST(large_blocks_share_mappings_even_with_gaps_between_them),
        TEST(a_discarded_table_gives_all_its_memory_back),
    };
    return cmocka_run_group_tests(table, NULL, NULL);
}
