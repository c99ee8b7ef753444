#include <fcntl.h>
#include <unistd.h>

#include "storage/collection/large.h"
#include "storage/keyspace/collections.h"
#include "storage/keyspace/freeze.h"
#include "storage/log/format.h"
#include "storage/log/replay.h"
#include "tests/unit/collection_model.h"
#include "tests/unit/model.h"

static struct collection_model model, then;

static void run_steps(struct keyspace *keys, struct random *random, size_t count) {
    while (count-- > 0) collection_model_step(&model, keys, random);
}

static void step(void *context, struct keyspace *keys, struct random *random) {
    collection_model_step(context, keys, random);
}

static bool freeze(struct keyspace *keys, struct random *random, size_t operations,
                   const struct scratch *scratch) {
    return freeze_under_load(keys, (struct load_of_steps){step, &model, random, operations, 3}, scratch,
                             "s.fks");
}

static void expect_all_memory_back(struct keyspace *keys) {
    keyspace_flush(keys, 0);
    keyspace_set_time(keys, keys->now_ms + 60 * 1000); /* by when any copies are idle */
    finish_upkeep(keys);
    keyspace_set_time(keys, keys->now_ms + 1000);
    finish_upkeep(keys);
    assert_int_equal(keyspace_memory(keys), 0);
    assert_int_equal(keys->store.heap.touched + keys->store.nested_tables, 0);
}

static void edits_follow_the_model(void **state) {
    struct random random = random_from_seed(60);
    struct keyspace *keys = collection_model_start(&model, 61);
    for (size_t round = 0; round < 60; round++) {
        run_steps(keys, &random, 250);
        collection_model_check(&model, keys);
    }
    expect_all_memory_back(keys);
    keyspace_destroy(keys);
}

static void check_view(struct keyspace *keys, const struct scratch *scratch, struct gate *gate) {
    struct error error;
    struct frozen *file = open_snapshot(scratch, "s.fks");
    REQUIRE(file);
    gate_add_file(gate, file);
    struct keyspace *view = keyspace_create_view(keys, file, &error);
    REQUIRE(view);
    collection_model_check(&then, view);
    keyspace_destroy(view);
    frozen_release(file);
}

/* Behind the gate, loads take many steps. So most rounds freeze, change and delete collections in mid load.
 */
static void snapshots_are_exact_and_loads_are_invisible(void **state) {
    struct random random = random_from_seed(62);
    struct keyspace *keys = collection_model_start(&model, 63);
    struct gate gate;
    gate_init(&gate);
    for (size_t round = 0; round < 24; round++) {
        run_steps(keys, &random, round % 4 ? 60 : 1200);
        then = model;
        assert_true(freeze(keys, &random, 300, *state));
        check_view(keys, *state, &gate);
        collection_model_check(&model, keys);
        if (round % 4 == 3) continue;
        restore_snapshot(keys, *state, "s.fks");
        gate_add_file(&gate, keyspace_backing_file(keys));
        keyspace_set_time(keys, then.now_ms = model.now_ms += round % 2 ? 0 : 60 * 1000);
        for (size_t i = 0; i < COLLECTION_KEYS; i++)
            if (deadline_has_passed(then.keys[i].deadline, then.now_ms)) then.keys[i].count = 0;
        memcpy(model.keys, then.keys, sizeof model.keys);
        keyspace_set_thaw_room(keys, THAW_NOTHING);
        finish_upkeep(keys); /* which in every other round drops the view's copies */
        keyspace_set_thaws_on_read(keys, round % 5 < 2);
        keyspace_set_thaw_room(keys, round % 3 == 0 ? THAW_NOTHING : THAW_ALL);
    }
    keyspace_set_thaw_room(keys, THAW_ALL);
    finish_upkeep(keys);
    assert_null(keyspace_backing_file(keys));
    collection_model_check(&model, keys);
    expect_all_memory_back(keys);
    keyspace_destroy(keys);
    gate_deinit(&gate);
}

static void record(void *log, const struct effect *effect) {
    log_effect_append(log, effect);
}

/* Over s.fks, if there is a scratch folder. */
static struct keyspace *replayed(const struct buffer *log, const struct scratch *scratch) {
    struct keyspace *keys = keyspace_create(1, random_from_seed(64));
    struct error error;
    uint64_t applied = 0;
    REQUIRE(keys);
    if (scratch) restore_snapshot(keys, scratch, "s.fks");
    REQUIRE(log_count_effects(buffer_slice(log)) != SIZE_MAX);
    assert_true(replay_payload(keys, buffer_slice(log), &(struct lineage){0}, &applied, &error));
    keyspace_set_time(keys, model.now_ms);
    return keys;
}

static void a_replay_gives_the_same_collections(void **state) {
    struct random random = random_from_seed(65);
    struct keyspace *keys = collection_model_start(&model, 66);
    struct buffer log = {0};
    keyspace_set_owner(keys, (struct keyspace_owner){.observe = record, .context = &log});
    size_t deferred = 0;
    for (size_t round = 0; round < 8; round++) {
        run_steps(keys, &random, 800);
        struct keyspace *again = replayed(&log, round > 0 ? *state : NULL);
        LIST_FOR_EACH (link, &again->loads.going) deferred++;
        if (round % 2) { /* a snapshot must have the edits that are still kept back */
            assert_true(freeze(again, &random, 0, *state));
            restore_snapshot(again, *state, "s.fks");
        }
        collection_model_check(&model, again);
        keyspace_destroy(again);
        log.length = 0;
        assert_true(freeze(keys, &random, 100, *state));
    }
    assert_in_range(deferred, 20, 1000);
    keyspace_destroy(keys);
    buffer_release(&log);
}

static void nothing_changes_when_memory_runs_out(void **state) {
    struct random random = random_from_seed(67);
    struct keyspace *keys = collection_model_start(&model, 68);
    size_t failures = 0;
    for (size_t round = 0; round < 6000; round++) {
        /* With nothing to spare, most changes have to ask the system. */
        while (keyspace_reclaim_step(keys)) {
        }
        editor_space_trim(&keys->editing, 0);
        fail_allocation(1 + (long)random_below(&random, 12));
        run_steps(keys, &random, 1);
        if (allocation_failed() && ++failures % 16 == 0) collection_model_check(&model, keys);
        if (round % 1000 != 999) continue;
        assert_true(freeze(keys, &random, 0, *state));
        restore_snapshot(keys, *state, "s.fks");
    }
    assert_in_range(failures, 500, 6000);
    collection_model_check(&model, keys);
    keyspace_destroy(keys);
}

static void a_freeze_survives_it(void **state) {
    struct random random = random_from_seed(69);
    struct keyspace *keys = collection_model_start(&model, 70);
    struct gate gate;
    gate_init(&gate);
    run_steps(keys, &random, 1500);
    size_t lost = 0;
    for (long nth = 1; nth < 60; nth += 1 + nth / 12) {
        then = model;
        fail_allocation(nth);
        bool is_saved = freeze(keys, &random, 20, *state);
        assert_true(allocation_failed() || is_saved);
        if (is_saved) check_view(keys, *state, &gate);
        lost += is_saved ? 0 : 1;
    }
    assert_in_range(lost, 10, 60);
    collection_model_check(&model, keys);
    expect_all_memory_back(keys);
    keyspace_destroy(keys);
    gate_deinit(&gate);
}

/* One key, with numbered members. */

static void add_numbered(struct keyspace *keys, enum value_type type, uint64_t first, uint64_t end,
                         int64_t deadline) {
    struct edit edit;
    struct name name;
    REQUIRE(keyspace_begin_edit(keys, 0, SLICE("k"), type, deadline ? EDIT_AFRESH : EDIT_AS_IT_IS, &edit) ==
            STATUS_OK);
    if (deadline) edit.deadline = deadline;
    for (uint64_t i = first; i < end; i++)
        editor_add(&edit.editor,
                   &(struct element){numbered(&name, i), SLICE("v"), (double)(i * 7919 % 100003)});
    assert_int_equal(keyspace_finish_edit(&edit), STATUS_OK);
}

static struct collection view_of(struct keyspace *keys) {
    struct collection collection;
    REQUIRE(keyspace_view(keys, 0, SLICE("k"), ANY_COLLECTION, &collection) == STATUS_OK);
    return collection;
}

static void a_large_table_has_the_thresholds_and_a_fresh_function_at_each_resize(void **state) {
    struct keyspace *keys = collection_model_start(&model, 71);
    add_numbered(keys, TYPE_SET, 0, 1024, NO_DEADLINE);
    finish_upkeep(keys);
    const struct table *table = &large_members(view_of(keys).large)->table;
    struct hash_function before = table->slots.hash;
    assert_int_equal(table->slots.count, 1024);
    add_numbered(keys, TYPE_SET, 1024, 1025, NO_DEADLINE);
    finish_upkeep(keys);
    assert_int_equal(table->slots.count, 2048);
    assert_memory_not_equal(&before, &table->slots.hash, sizeof before);

    for (uint64_t left = 1025; left-- > 511;) {
        struct edit edit;
        struct name name;
        assert_int_equal(table_slot_count(table), 2048);
        REQUIRE(keyspace_begin_edit(keys, 0, SLICE("k"), TYPE_SET, EDIT_AS_IT_IS, &edit) == STATUS_OK);
        editor_remove(&edit.editor, numbered(&name, left));
        assert_int_equal(keyspace_finish_edit(&edit), STATUS_OK);
    }
    assert_int_equal(table_slot_count(table), 512);
    assert_int_equal(table->hash_draws, table->resizes + 1);
    keyspace_destroy(keys);
}

enum { MANY = 100000 };

/* Leaves one in ten, from all over. */
static void thin_out(struct keyspace *keys, enum value_type type) {
    for (uint64_t i = 0; i < MANY; i += 10) {
        struct edit edit;
        struct name name;
        REQUIRE(keyspace_begin_edit(keys, 0, SLICE("k"), type, EDIT_AS_IT_IS, &edit) == STATUS_OK);
        if (type == TYPE_LIST) editor_remove_range(&edit.editor, i / 10 + 1, 9);
        for (uint64_t k = 1; type != TYPE_LIST && k < 10; k++)
            editor_remove(&edit.editor, numbered(&name, i + k));
        assert_int_equal(keyspace_finish_edit(&edit), STATUS_OK);
    }
}

static void memory_goes_back_as_a_collection_shrinks(void **state) {
    for (enum value_type type = TYPE_HASH; type < VALUE_TYPES; type++) {
        struct keyspace *keys = collection_model_start(&model, 72);
        add_numbered(keys, type, 0, MANY, NO_DEADLINE);
        size_t full = keys->store.heap.touched + keys->store.outside_bytes;
        thin_out(keys, type);
        finish_upkeep(keys);
        assert_in_range(keys->store.heap.touched + keys->store.outside_bytes, full / 20, full / 5);

        struct collection collection = view_of(keys);
        struct collection_walk walk;
        struct element element;
        size_t seen = 0;
        collection_walk_start(&walk, &collection, 0, collection.count, FORWARD);
        for (; collection_walk_next(&walk, &element); seen++) {
            REQUIRE(element.member.data[element.member.length - 1] == '0');
            if (type == TYPE_ZSET) assert_int_equal(collection_rank(&collection, &element), seen);
        }
        assert_int_equal(seen, MANY / 10);
        keyspace_destroy(keys);
    }
}

static void a_deleted_collection_stops_counting_at_once_and_is_freed_in_steps(void **state) {
    for (enum value_type type = TYPE_HASH; type < VALUE_TYPES; type++) {
        struct keyspace *keys = collection_model_start(&model, 73);
        add_numbered(keys, type, 0, MANY, NO_DEADLINE);
        size_t full = keys->store.heap.used;
        assert_int_equal(keyspace_delete(keys, 0, SLICE("k")), STATUS_OK);
        assert_in_range(keyspace_memory_reserved(keys), 0, 4 * KIB);
        for (size_t before = full; before > 0; before = keys->store.heap.used) {
            assert_true(keyspace_reclaim_step(keys));
            assert_in_range(before - keys->store.heap.used, 0, full / 4);
        }
        keyspace_destroy(keys);
    }
}

static void trimming_a_list_that_is_lent_copies_little(void **state) {
    struct keyspace *keys = collection_model_start(&model, 79);
    struct edit edit;
    add_numbered(keys, TYPE_LIST, 0, 10 * (uint64_t)MANY, NO_DEADLINE);
    struct freeze *freezing = freeze_begin(keys, no_wake, NULL);
    REQUIRE(keyspace_begin_edit(keys, 0, SLICE("k"), TYPE_LIST, EDIT_AS_IT_IS, &edit) == STATUS_OK);
    editor_keep_range(&edit.editor, 1000, 1);
    assert_int_equal(keyspace_finish_edit(&edit), STATUS_OK);
    assert_false(freeze_is_congested(freezing));
    freeze_end(freezing);
    assert_in_range(keyspace_memory(keys), 1, 64 * KIB);
    keyspace_destroy(keys);
}

static void behind_a_gate_the_first_touch_leaves_the_load_to_upkeep(void **state) {
    struct random random = random_from_seed(77);
    struct keyspace *keys = collection_model_start(&model, 78);
    struct collection collection;
    struct gate gate;
    gate_init(&gate);
    add_numbered(keys, TYPE_ZSET, 0, MANY, NO_DEADLINE);
    assert_true(freeze(keys, &random, 0, *state));
    restore_snapshot(keys, *state, "s.fks");
    finish_upkeep(keys);
    gate_add_file(&gate, keyspace_backing_file(keys));

    assert_int_equal(keyspace_rename(keys, &(struct transfer){0, 0, SLICE("k"), SLICE("new")}), STATUS_OK);
    size_t steps = 0;
    for (; keyspace_view(keys, 0, SLICE("new"), ANY_COLLECTION, &collection) == STATUS_COLD; steps++)
        assert_true(gate_take_awaited_load(&gate) && keyspace_upkeep(keys));
    assert_int_equal(collection.count, MANY);
    assert_in_range(steps, MANY / 500, MANY);
    keyspace_destroy(keys);
    gate_deinit(&gate);
}

static void one_that_a_snapshot_left_out_is_logged_whole_once_when_the_clock_revives_it(void **state) {
    struct keyspace *keys = collection_model_start(&model, 74);
    struct buffer log = {0};
    add_numbered(keys, TYPE_LIST, 0, 1000, model.now_ms + 9);
    keyspace_set_time(keys, model.now_ms + 10);
    freeze_end(freeze_begin(keys, no_wake, NULL));
    keyspace_set_time(keys, model.now_ms);
    keyspace_set_owner(keys, (struct keyspace_owner){.observe = record, .context = &log});
    for (uint64_t i = 1000; i < 1010; i++) add_numbered(keys, TYPE_LIST, i, i + 1, NO_DEADLINE);
    keyspace_destroy(keys);

    assert_in_range(log.length, 17 * 1010, 18 * 1010);
    keys = replayed(&log, NULL);
    assert_int_equal(view_of(keys).count, 1010);
    keyspace_destroy(keys);
    buffer_release(&log);
}

static void damage_in_a_large_collection_is_an_error_for_its_key_alone(void **state) {
    const struct scratch *scratch = *state;
    struct random random = random_from_seed(75);
    struct keyspace *keys = collection_model_start(&model, 76);
    struct collection collection;
    add_numbered(keys, TYPE_HASH, 0, MANY, NO_DEADLINE);
    assert_int_equal(keyspace_put(keys, 0, &(struct entry){SLICE("other"), SLICE("v")}), STATUS_OK);
    assert_true(freeze(keys, &random, 0, scratch));
    int fd = openat(scratch->fd, "s.fks", O_WRONLY | O_CLOEXEC);
    assert_true(file_write_at(fd, "\xff", 1, MIB));
    close(fd);

    restore_snapshot(keys, scratch, "s.fks");
    assert_int_equal(keyspace_view(keys, 0, SLICE("k"), ANY_COLLECTION, &collection), STATUS_DAMAGED);
    keyspace_set_thaw_room(keys, THAW_ALL);
    finish_upkeep(keys);
    assert_true(keyspace_thaw_progress(keys, THAW_ALL).damaged);
    assert_int_equal(keyspace_view(keys, 0, SLICE("k"), ANY_COLLECTION, &collection), STATUS_DAMAGED);
    assert_false(freeze(keys, &random, 0, scratch));

    assert_int_equal(keyspace_delete(keys, 0, SLICE("k")), STATUS_OK);
    assert_true(freeze(keys, &random, 0, scratch));
    finish_upkeep(keys);
    assert_null(keyspace_backing_file(keys));
    assert_int_equal(keyspace_counts(keys, 0).keys, 1);
    keyspace_destroy(keys);
}

int run_collection_tests(void) {
    const struct CMUnitTest collections[] = {
        cmocka_unit_test(edits_follow_the_model),
        TEST_WITH_SCRATCH(snapshots_are_exact_and_loads_are_invisible),
        TEST_WITH_SCRATCH(a_replay_gives_the_same_collections),
        TEST_WITH_SCRATCH(nothing_changes_when_memory_runs_out),
        TEST_WITH_SCRATCH(a_freeze_survives_it),
        cmocka_unit_test(a_large_table_has_the_thresholds_and_a_fresh_function_at_each_resize),
        cmocka_unit_test(memory_goes_back_as_a_collection_shrinks),
        cmocka_unit_test(a_deleted_collection_stops_counting_at_once_and_is_freed_in_steps),
        TEST_WITH_SCRATCH(behind_a_gate_the_first_touch_leaves_the_load_to_upkeep),
        cmocka_unit_test(trimming_a_list_that_is_lent_copies_little),
        cmocka_unit_test(one_that_a_snapshot_left_out_is_logged_whole_once_when_the_clock_revives_it),
        TEST_WITH_SCRATCH(damage_in_a_large_collection_is_an_error_for_its_key_alone),
    };
    return cmocka_run_group_tests(collections, NULL, NULL);
}
