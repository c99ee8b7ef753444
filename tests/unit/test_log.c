#include <unistd.h>

#include "storage/keyspace/freeze.h"
#include "storage/log/directory.h"
#include "storage/log/reader.h"
#include "storage/log/recovery.h"
#include "tests/unit/model.h"

static struct log_writer create(const struct scratch *scratch, uint64_t sequence) {
    struct log_writer log;
    struct error error;
    /* Only the first follows the empty keyspace; the others name snapshots that were never finished. */
    assert_true(log_create(&log, scratch->fd, (struct log_header){LOG_AFTER_DUMP, sequence, sequence - 1, 0},
                           &error));
    return log;
}

static void flush(struct log_writer *log) {
    struct error error;
    assert_true(log_flush(log, &error));
}

static void record(void *log, const struct effect *effect) {
    log_append(log, effect);
}

static void count_warning(void *warnings, const char *text) {
    (void)text;
    ++*(int *)warnings;
}

/* NULL if recovery is refused. */
static struct keyspace *recovered(const struct scratch *scratch, int64_t now_ms, int *warnings,
                                  struct error *error) {
    struct keyspace *keys = keyspace_create(MODEL_DATABASES, random_from_seed(30));
    REQUIRE(keys);
    keyspace_set_time(keys, now_ms);
    struct load_status status = {0};
    struct recovery recovery = {.options = {count_warning, warnings, &status}};
    *warnings = 0;
    bool succeeded = recover(scratch->fd, keys, &recovery, error);
    log_close(&recovery.log);
    if (succeeded) return keys;
    keyspace_destroy(keys);
    return NULL;
}

static void replay_gives_the_same_data_across_segments(void **state) {
    static struct model model;
    struct random random = random_from_seed(31);
    struct keyspace *keys = model_start(&model, 32);
    struct log_writer log;
    keyspace_set_owner(keys, (struct keyspace_owner){.observe = record, .context = &log});
    for (uint64_t sequence = 1; sequence <= 3; sequence++) {
        log = create(*state, sequence);
        for (size_t i = 0; i < 15000; i++) {
            model_step(&model, keys, &random);
            log_end_unit(&log);
        }
        if (sequence < 3) log_mark(&log, LOG_FRAME_END);
        flush(&log);
        log_close(&log);
    }
    keyspace_destroy(keys);

    int warnings;
    struct error error;
    keys = recovered(*state, model.now_ms, &warnings, &error);
    REQUIRE(keys);
    assert_int_equal(warnings, 0);
    model_check(&model, keys);
    keyspace_destroy(keys);
}

enum { UNITS = 3 };

/* Each unit is a frame of its own, with two puts and a delete. */
static struct log_writer write_units(const struct scratch *scratch, uint64_t sequence, uint64_t ends[UNITS]) {
    struct log_writer log = create(scratch, sequence);
    struct name name;
    for (uint64_t unit = 0; unit < UNITS; unit++) {
        for (uint64_t i = 0; i < 2; i++)
            log_append(&log, &(struct effect){
                                 .kind = EFFECT_PUT,
                                 .entry = {numbered(&name, sequence * 100 + 2 * unit + i), SLICE("\0\0")}});
        log_append(&log, &(struct effect){.kind = EFFECT_DELETE, .entry.key = SLICE("absent")});
        flush(&log);
        ends[unit] = log.size;
    }
    return log;
}

static void expect_keys(const struct scratch *scratch, uint64_t count, int expected_warnings) {
    int warnings;
    struct error error;
    struct keyspace *keys = recovered(scratch, 1, &warnings, &error);
    REQUIRE(keys);
    assert_int_equal(keyspace_counts(keys, 0).keys, count);
    assert_int_equal(warnings, expected_warnings);
    keyspace_destroy(keys);
}

static void expect_refusal(const struct scratch *scratch, const char *words) {
    int warnings;
    struct error error;
    assert_null(recovered(scratch, 1, &warnings, &error));
    assert_non_null(strstr(error.text, words));
}

static void a_tail_torn_at_any_byte_loses_only_whole_units(void **state) {
    uint64_t ends[UNITS] = {0, 0, UINT64_MAX};
    for (uint64_t size = LOG_HEADER_BYTES; size < ends[UNITS - 1]; size++) {
        struct log_writer log = write_units(*state, 1, ends);
        uint64_t whole = 0;
        while (ends[whole] <= size) whole++;
        bool zeros_follow = size % 2;
        assert_int_equal(ftruncate(log.fd, (off_t)size), 0);
        if (zeros_follow) assert_int_equal(ftruncate(log.fd, (off_t)ends[UNITS - 1]), 0);
        log_close(&log);
        expect_keys(*state, 2 * whole, zeros_follow || size != (whole ? ends[whole - 1] : LOG_HEADER_BYTES));
        expect_keys(*state, 2 * whole, 0);
    }
}

static void a_changed_byte_anywhere_stops_recovery(void **state) {
    uint64_t ends[UNITS];
    struct log_writer log = write_units(*state, 1, ends);
    for (uint64_t offset = 0; offset < log.size; offset++) {
        char byte;
        assert_true(file_read_at(log.fd, &byte, 1, offset));
        assert_true(file_write_at(log.fd, &(char){(char)(byte ^ 0x40)}, 1, offset));
        expect_refusal(*state, offset < LOG_HEADER_BYTES ? "firn-00000001.log" : "firn-snapshot repair");
        assert_true(file_write_at(log.fd, &byte, 1, offset));
    }
    log_close(&log);
    expect_keys(*state, 2 * (uint64_t)UNITS, 0);
}

enum { LARGE_UNIT_KEYS = 70, LARGE_VALUE_BYTES = 50000 };

/* One key, and then a unit that takes several parts. Returns where that starts. */
static uint64_t write_large_unit(const struct scratch *scratch, struct log_writer *log) {
    static const char value[LARGE_VALUE_BYTES];
    struct name name;
    *log = create(scratch, 1);
    log_append(log, &(struct effect){.kind = EFFECT_PUT, .entry = {SLICE("before"), SLICE("")}});
    flush(log);
    uint64_t start = log->size;
    for (uint64_t i = 0; i < LARGE_UNIT_KEYS; i++) {
        log_append(
            log, &(struct effect){.kind = EFFECT_PUT, .entry = {numbered(&name, i), {value, sizeof value}}});
        assert_in_range(log->pending.length, 1, MIB + 2 * sizeof value);
    }
    return start;
}

static void a_unit_in_parts_is_replayed_whole_or_not_at_all(void **state) {
    struct log_writer log;
    uint64_t start = write_large_unit(*state, &log);
    assert_in_range(log.size, 3 * MIB, 4 * MIB);
    log_close(&log);
    expect_keys(*state, 1, 1);

    for (uint64_t eighths = 1; eighths <= 8; eighths++) {
        write_large_unit(*state, &log);
        flush(&log);
        assert_int_equal(ftruncate(log.fd, (off_t)(start + (log.size - start) * eighths / 8)), 0);
        log_close(&log);
        expect_keys(*state, eighths == 8 ? 1 + LARGE_UNIT_KEYS : 1, eighths < 8);
    }
}

static void damage_to_one_part_takes_its_whole_unit_and_no_other(void **state) {
    for (uint64_t part = 0; part < 4; part++) {
        struct log_writer log;
        struct log_reader reader;
        struct error error;
        uint64_t start = write_large_unit(*state, &log);
        log_end_unit(&log);
        log_append(&log, &(struct effect){.kind = EFFECT_DELETE, .entry.key = SLICE("after")});
        flush(&log);
        assert_true(file_write_at(log.fd, "!", 1, start + part * (MIB + LARGE_VALUE_BYTES) + 1000));
        expect_refusal(*state, "firn-snapshot repair");

        assert_true(log_reader_open(&reader, log.fd, "", &error));
        enum log_frame_kind kind;
        struct slice payload;
        size_t effects = 0;
        for (enum log_read result; (result = log_reader_next(&reader, &kind, &payload)) != LOG_READ_END;) {
            REQUIRE(result == LOG_READ_FRAME || result == LOG_READ_DAMAGED);
            if (result == LOG_READ_FRAME)
                effects += log_count_effects(payload);
            else
                reader.offset = reader.resume;
        }
        assert_int_equal(effects, 2);
        log_reader_close(&reader);
        log_close(&log);
    }
}

static void a_key_that_a_snapshot_left_out_is_logged_whole_when_the_clock_revives_it(void **state) {
    static struct model model;
    struct keyspace *keys = model_start(&model, 33);
    struct name name;
    for (uint64_t i = 0; i < 4; i++)
        assert_int_equal(
            keyspace_put(keys, 0, &(struct entry){numbered(&name, i), SLICE("v"), model.now_ms + 9}),
            STATUS_OK);
    keyspace_set_time(keys, model.now_ms + 10);
    freeze_end(freeze_begin(keys, no_wake, NULL)); /* which would have been empty, like the log's base */
    keyspace_set_time(keys, model.now_ms);

    struct log_writer log = create(*state, 1);
    keyspace_set_owner(keys, (struct keyspace_owner){.observe = record, .context = &log});
    assert_int_equal(keyspace_set_deadline(keys, 0, numbered(&name, 0), NO_DEADLINE), STATUS_OK);
    assert_int_equal(keyspace_patch(keys, 0, numbered(&name, 1), 1, SLICE("!")), STATUS_OK);
    assert_int_equal(keyspace_rename(keys, &(struct transfer){0, 0, numbered(&name, 2), SLICE("a")}),
                     STATUS_OK);
    assert_int_equal(keyspace_copy(keys, &(struct transfer){0, 0, numbered(&name, 3), SLICE("b")}),
                     STATUS_OK);
    flush(&log);
    log_close(&log);
    keyspace_destroy(keys);
    expect_keys(*state, 5, 0);
}

static void a_segment_after_a_short_one_is_dropped_unless_it_is_sealed(void **state) {
    uint64_t ends[UNITS];
    struct log_writer first = write_units(*state, 1, ends), second = write_units(*state, 2, ends);
    log_close(&second);
    expect_keys(*state, 2 * (uint64_t)UNITS, 1);

    second = write_units(*state, 2, ends);
    log_mark(&second, LOG_FRAME_SEALED);
    flush(&second);
    expect_refusal(*state, "has lost its end");
    log_mark(&first, LOG_FRAME_END);
    flush(&first);
    expect_keys(*state, 4 * (uint64_t)UNITS, 0);

    assert_int_equal(unlinkat(((struct scratch *)*state)->fd, segment_name(2).text, 0), 0);
    expect_refusal(*state, "firn-00000002.log is missing");
    log_close(&first);
    log_close(&second);
}

static void writes_that_follow_a_missing_snapshot_are_not_dropped(void **state) {
    uint64_t ends[UNITS];
    struct log_writer log = write_units(*state, 7, ends);
    log_close(&log);
    expect_refusal(*state, "dump.fks which is missing");
}

int run_log_tests(void) {
    const struct CMUnitTest log[] = {
        TEST_WITH_SCRATCH(replay_gives_the_same_data_across_segments),
        TEST_WITH_SCRATCH(a_tail_torn_at_any_byte_loses_only_whole_units),
        TEST_WITH_SCRATCH(a_changed_byte_anywhere_stops_recovery),
        TEST_WITH_SCRATCH(a_unit_in_parts_is_replayed_whole_or_not_at_all),
        TEST_WITH_SCRATCH(damage_to_one_part_takes_its_whole_unit_and_no_other),
        TEST_WITH_SCRATCH(a_key_that_a_snapshot_left_out_is_logged_whole_when_the_clock_revives_it),
        TEST_WITH_SCRATCH(a_segment_after_a_short_one_is_dropped_unless_it_is_sealed),
        TEST_WITH_SCRATCH(writes_that_follow_a_missing_snapshot_are_not_dropped),
    };
    return cmocka_run_group_tests(log, NULL, NULL);
}
