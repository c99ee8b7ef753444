#include <fcntl.h>
#include <unistd.h>

#include "storage/keyspace/freeze.h"
#include "tests/faults/wrap.h"
#include "tests/unit/model.h"

static void check_snapshot(const struct model *then, struct keyspace *keys, const struct scratch *scratch,
                           const char *name) {
    struct error error;
    struct frozen *file = open_snapshot(scratch, name);
    REQUIRE(file);
    struct keyspace *view = keyspace_create_view(keys, file, &error);
    REQUIRE(view);
    model_check(then, view);
    keyspace_destroy(view);
    frozen_release(file);
}

/* Each round freezes under load, and most then restore, so the next one freezes in the middle of a thaw. */
static void snapshots_are_exact_and_thaws_are_invisible(void **state) {
    static struct model model, then;
    struct random random = random_from_seed(10);
    struct keyspace *keys = model_start(&model, 11);
    for (size_t round = 0; round < 24; round++) {
        for (size_t i = 0; i < (round % 4 ? 1500 : 12000); i++) model_step(&model, keys, &random);
        then = model;
        assert_true(model_freeze(&model, keys, &random, 4000, *state, "s.fks"));
        check_snapshot(&then, keys, *state, "s.fks");
        model_check(&model, keys);
        if (round % 4 == 3) continue;
        restore_snapshot(keys, *state, "s.fks");
        memcpy(model.entries, then.entries, sizeof model.entries);
        keys->thaw_room = round % 3 == 0 ? THAW_NOTHING : (struct thaw_room){100, SIZE_MAX};
    }
    keyspace_set_thaw_room(keys, THAW_ALL);
    finish_upkeep(keys);
    assert_null(keyspace_backing_file(keys));
    model_check(&model, keys);
    keyspace_destroy(keys);
}

static void put(struct keyspace *keys, uint64_t number, size_t length, int64_t deadline) {
    static const char bytes[100000];
    struct name name;
    assert_int_equal(
        keyspace_put(keys, 0, &(struct entry){numbered(&name, number), {bytes, length}, deadline}),
        STATUS_OK);
}

enum { STAYING = 2000, PASSING = 30000 };

static void mark_staying(void *seen, const struct entry *entry) {
    char digits[13] = "";
    memcpy(digits, entry->key.data + 4, 12);
    if (strtoul(digits, NULL, 10) < STAYING) ((bool *)seen)[strtoul(digits, NULL, 10)] = true;
}

static void a_scan_misses_nothing_through_resizes_and_a_thaw(void **state) {
    static struct model unused;
    struct random random = random_from_seed(12);
    struct keyspace *keys = model_start(&unused, 13);
    for (uint64_t i = 0; i < STAYING; i++) put(keys, i, 1, NO_DEADLINE);
    assert_true(model_freeze(&unused, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    keyspace_set_thaw_room(keys, THAW_ALL);

    bool seen[STAYING] = {0};
    struct name name;
    uint64_t cursor = 0, calls = 0, passing = 0;
    do {
        assert_int_equal(keyspace_scan(keys, 0, &cursor, 10, mark_staying, seen), STATUS_OK);
        assert_in_range(++calls, 1, STAYING + PASSING);
        for (size_t i = 0; i < 400 && calls < 600; i++) {
            if (calls / 50 % 2 == 0)
                put(keys, STAYING + passing++, 1, NO_DEADLINE);
            else if (passing > 0)
                keyspace_delete(keys, 0, numbered(&name, STAYING + --passing));
        }
        put(keys, random_below(&random, STAYING), random_below(&random, 300), NO_DEADLINE);
        keyspace_upkeep(keys);
        keyspace_upkeep(keys);
    } while (cursor != 0);
    for (size_t i = 0; i < STAYING; i++) assert_true(seen[i]);
    assert_in_range(keys->databases[0].live->resizes, 12, 1000);
    keyspace_destroy(keys);
}

static void rare_deadlines_are_reclaimed_in_proportional_work(void **state) {
    enum { KEYS = 100000, EXPIRING = KEYS / 100 };
    static struct model model;
    struct keyspace *keys = model_start(&model, 14);
    for (uint64_t i = 0; i < KEYS; i++)
        put(keys, i, 1, i % 100 == 0 ? model.now_ms + 50 : i % 2 ? model.now_ms + 9999 : NO_DEADLINE);
    finish_upkeep(keys);
    keyspace_set_time(keys, model.now_ms + 50);
    assert_false(keyspace_upkeep(keys));

    keyspace_set_time(keys, model.now_ms + 51);
    size_t steps = 0;
    while (keyspace_upkeep(keys)) steps++;
    assert_int_equal(keys->expired_keys, EXPIRING);
    assert_int_equal(keyspace_counts(keys, 0).keys, KEYS - EXPIRING);
    assert_in_range(steps, EXPIRING / 2, 2 * EXPIRING);
    keyspace_destroy(keys);
}

static void expired_keys_leave_a_file_that_is_not_thawed(void **state) {
    static struct model model;
    struct random random = random_from_seed(15);
    struct keyspace *keys = model_start(&model, 16);
    for (uint64_t i = 0; i < 900; i++)
        put(keys, i, 1, i % 3 ? model.now_ms + 1000 * (int64_t)(i % 3) : NO_DEADLINE);
    assert_true(model_freeze(&model, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    for (int64_t second = 0; second < 3; second++) {
        keyspace_set_time(keys, model.now_ms + 1000 * second + 1);
        finish_upkeep(keys);
        assert_int_equal(keyspace_counts(keys, 0).frozen_keys, 900 - 300 * second);
        assert_null(keys->databases[0].live);
    }
    keyspace_destroy(keys);
}

static volatile bool cache_is_empty;

WRAP(int, mincore, (void *start, size_t size, unsigned char *answers)) {
    if (!cache_is_empty) return __real_mincore(start, size, answers);
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    memset(answers, 0, round_up(size, page) / page);
    return 0;
}

/* Returns how many keys remain. */
static size_t sweep_at(struct keyspace *keys, struct gate *gate, int64_t now_ms) {
    struct frozen *file = keyspace_backing_file(keys);
    keyspace_set_time(keys, now_ms);
    for (finish_upkeep(keys); gate_count_wants(gate) > 0; finish_upkeep(keys)) {
        gate_note_fetched(file, gate_first_want(gate)->bytes);
        gate_drop_wants(gate);
        keyspace_resume_walk(keys, file, STATUS_OK);
    }
    return keyspace_counts(keys, 0).frozen_keys;
}

static void a_sweep_that_read_the_disk_rests_for_longer(void **state) {
    static struct model model;
    struct random random = random_from_seed(20);
    struct keyspace *keys = model_start(&model, 21);
    const int64_t start = model.now_ms, deadlines[] = {start + 1, start + 100, start + 1100, NO_DEADLINE};
    for (uint64_t i = 0; i < COUNT_OF(deadlines); i++) put(keys, i, 1, deadlines[i]);
    assert_true(model_freeze(&model, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    struct gate gate;
    gate_init(&gate);
    cache_is_empty = true;
    gate_add_file(&gate, keyspace_backing_file(keys));

    assert_int_equal(sweep_at(keys, &gate, start + 2), 3);
    assert_int_equal(sweep_at(keys, &gate, start + 900), 3);
    assert_int_equal(sweep_at(keys, &gate, start + 1000), 2); /* and this one finds its pages cached */
    assert_int_equal(sweep_at(keys, &gate, start + 1101), 1);
    cache_is_empty = false;
    keyspace_destroy(keys);
    gate_deinit(&gate);
}

static void a_pause_in_the_walk_does_not_put_off_the_next_sweep(void **state) {
    enum { KEYS = 1000, HOUR = 3600 * 1000 };
    static struct model model;
    struct random random = random_from_seed(22);
    struct keyspace *keys = model_start(&model, 23);
    for (uint64_t i = 0; i < KEYS; i++) put(keys, i, 1, model.now_ms + (i % 2 ? HOUR : 2 * HOUR));
    assert_true(model_freeze(&model, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    keyspace_set_thaw_room(keys, THAW_ALL);
    while (keyspace_counts(keys, 0).frozen_keys == KEYS) keyspace_upkeep(keys);
    keyspace_set_thaw_room(keys, THAW_NOTHING);
    for (int64_t hours = 1; hours <= 2; hours++) {
        for (int64_t ms = -1000; ms <= 5000; ms += 1000) {
            keyspace_set_time(keys, model.now_ms + hours * HOUR + ms);
            finish_upkeep(keys);
        }
    }
    assert_int_equal(keyspace_counts(keys, 0).frozen_keys, 0);
    keyspace_destroy(keys);
}

static void a_half_thawed_value_makes_way_for_a_change_to_itself(void **state) {
    static struct model model;
    static const char value[8 * MIB];
    struct random random = random_from_seed(24);
    struct keyspace *keys = model_start(&model, 25);
    assert_int_equal(keyspace_put(keys, 0, &(struct entry){SLICE("k"), {value, sizeof value}}), STATUS_OK);
    assert_true(model_freeze(&model, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    finish_upkeep(keys);
    keyspace_set_thaw_room(keys, THAW_ALL);
    while (keyspace_memory(keys) < sizeof value) keyspace_upkeep(keys);

    keyspace_set_allowance(keys, 0);
    assert_int_equal(keyspace_put(keys, 0, &(struct entry){SLICE("other"), SLICE("v")}), STATUS_NO_ROOM);
    assert_true(keyspace_memory(keys) >= sizeof value);
    assert_int_equal(keyspace_patch(keys, 0, SLICE("k"), 0, SLICE("x")), STATUS_NO_ROOM);
    assert_true(keyspace_memory(keys) < sizeof value / 2);
    finish_upkeep(keys);
    assert_int_equal(keyspace_live_keys(keys), 1);
    keyspace_destroy(keys);
}

static void a_random_key_reclaims_the_expired_ones_that_it_passes(void **state) {
    enum { KEYS = 2000 };
    static struct model model;
    struct random random = random_from_seed(18);
    struct keyspace *keys = model_start(&model, 19);
    struct slice key;
    for (uint64_t i = 0; i < KEYS; i++) put(keys, i, 1, model.now_ms + (i == 7 ? 2000 : 1000));
    assert_true(model_freeze(&model, keys, &random, 0, *state, "s.fks"));
    restore_snapshot(keys, *state, "s.fks");
    for (uint64_t i = KEYS / 2; i < KEYS; i++) put(keys, i, 1, model.now_ms + 1000);

    keyspace_set_time(keys, model.now_ms + 1001);
    for (size_t i = 0; i < 5; i++) {
        assert_int_equal(keyspace_random_key(keys, 0, random_from_seed(random_next(&keys->random)), &key),
                         STATUS_OK);
        ASSERT_SLICE(key, numbered(&(struct name){0}, 7));
    }
    keyspace_set_time(keys, model.now_ms + 2001);
    assert_int_equal(keyspace_random_key(keys, 0, random_from_seed(random_next(&keys->random)), &key),
                     STATUS_MISSING);
    assert_int_equal(keyspace_counts(keys, 0).keys, 0);
    assert_int_equal(keys->expired_keys, KEYS);
    keyspace_destroy(keys);
}

static void a_stalled_reader_stops_the_walk_and_then_the_writers(void **state) {
    enum { KEYS = 400, VALUE_BYTES = 100000 };
    static struct model model;
    struct keyspace *keys = model_start(&model, 17);
    for (uint64_t i = 0; i < KEYS; i++) put(keys, i, VALUE_BYTES, NO_DEADLINE);
    struct freeze *freeze = freeze_begin(keys, no_wake, NULL);
    REQUIRE(freeze);
    while (freeze_step(freeze)) {
    }
    assert_in_range(keys->databases[0].live->capture->pending, KEYS * 9 / 10, KEYS - 1);
    uint64_t written = 0;
    while (!freeze_is_congested(freeze) && written < KEYS) put(keys, written++, 1, NO_DEADLINE);
    assert_in_range(written, KEYS / 10, KEYS / 4);
    freeze_end(freeze);
    keyspace_destroy(keys);
}

/* Rewrites a key's record in database 0, with a checksum that is right. */
static void forge_ordinal(const struct scratch *scratch, const char *name, struct slice key,
                          uint32_t ordinal) {
    struct frozen *file = open_snapshot(scratch, name);
    struct buffer found = {0}, forged = {0};
    struct frozen_record record;
    REQUIRE(file && frozen_find(file, &file->tables[0], key, &found, &record) == STATUS_OK);
    record.ordinal = ordinal;
    frozen_head_append(&forged, &record, file->header.salt);
    int fd = openat(scratch->fd, name, O_WRONLY);
    REQUIRE(fd >= 0 && file_write_at(fd, forged.data, forged.length, record.offset));
    close(fd);
    buffer_release(&found);
    buffer_release(&forged);
    frozen_release(file);
}

static void an_ordinal_that_two_keys_share_leaves_the_layer_once(void **state) {
    const struct scratch *scratch = *state;
    const struct slice names[] = {SLICE("a"), SLICE("b"), SLICE("c")};
    struct random random = random_from_seed(19);
    struct error error;
    struct builder *builder =
        builder_create(&(struct builder_options){.directory = scratch->fd, .random = &random}, &error);
    REQUIRE(builder);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        REQUIRE(builder_add(builder, 0, &(struct entry){.key = names[i], .value = SLICE("old")}, &error));
    REQUIRE(builder_finish(builder, "s.fks", &error));
    builder_destroy(builder);
    forge_ordinal(scratch, "s.fks", SLICE("b"), 0);

    struct keyspace *keys = keyspace_create(1, random);
    REQUIRE(keys);
    restore_snapshot(keys, scratch, "s.fks");
    const struct slice pairs[] = {SLICE("a"), SLICE("new"), SLICE("b"), SLICE("new")};
    assert_int_equal(keyspace_put_pairs(keys, 0, pairs, 2), STATUS_OK);
    assert_int_equal(keyspace_counts(keys, 0).frozen_keys, 2);
    keyspace_set_thaw_room(keys, THAW_ALL);
    finish_upkeep(keys);
    assert_true(keyspace_thaw_progress(keys, THAW_ALL).damaged);
    keyspace_destroy(keys);
}

int run_keyspace_tests(void) {
    const struct CMUnitTest keyspace[] = {
        TEST_WITH_SCRATCH(snapshots_are_exact_and_thaws_are_invisible),
        TEST_WITH_SCRATCH(a_scan_misses_nothing_through_resizes_and_a_thaw),
        cmocka_unit_test(rare_deadlines_are_reclaimed_in_proportional_work),
        TEST_WITH_SCRATCH(expired_keys_leave_a_file_that_is_not_thawed),
        TEST_WITH_SCRATCH(a_sweep_that_read_the_disk_rests_for_longer),
        TEST_WITH_SCRATCH(a_pause_in_the_walk_does_not_put_off_the_next_sweep),
        TEST_WITH_SCRATCH(a_half_thawed_value_makes_way_for_a_change_to_itself),
        TEST_WITH_SCRATCH(a_random_key_reclaims_the_expired_ones_that_it_passes),
        cmocka_unit_test(a_stalled_reader_stops_the_walk_and_then_the_writers),
        TEST_WITH_SCRATCH(an_ordinal_that_two_keys_share_leaves_the_layer_once),
    };
    return cmocka_run_group_tests(keyspace, NULL, NULL);
}
