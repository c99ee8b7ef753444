#include "tests/unit/simulation.h"

static struct simulation *start(void **state, enum fsync_policy policy) {
    struct simulation *s = *state;
    s->settings.appendfsync = policy;
    s->settings.save.count = 0;
    simulation_start(s);
    return s;
}

static void checkpoint(struct simulation *s) {
    struct error error;
    REQUIRE(persistence_checkpoint(s->persistence, CHECKPOINT_PLAIN, NULL, &error));
    simulation_finish_jobs(s);
}

static void the_offset_counts_the_bytes_of_effects_alone(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    enum { FIXED_BYTES = 5 }; /* a database, a deadline, two lengths and a kind */
    assert_int_equal(simulation_write(s, "a", "12"), FIXED_BYTES + 3);
    commit_flush(s->commit);
    checkpoint(s); /* with a new header, and marks */
    assert_int_equal(simulation_write(s, "b", "1234"), 2 * FIXED_BYTES + 3 + 5);
}

static void a_reply_waits_until_the_system_has_the_write(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    assert_int_equal(commit_end_request(s->commit), COMMIT_NOW);
    uint64_t offset = simulation_write(s, "k", "v");
    assert_int_equal(commit_end_request(s->commit), offset); /* for a write that changed nothing */
    assert_int_equal(s->released, 0);
    commit_flush(s->commit);
    assert_int_equal(s->released, offset);
    assert_int_equal(commit_end_request(s->commit), COMMIT_NOW);
    assert_null(s->sync);
    simulation_crash(s);
    assert_true(simulation_has(s, "k", "v"));
}

static void with_the_log_off_no_reply_waits(void **state) {
    ((struct simulation *)*state)->settings.appendonly = false;
    struct simulation *s = start(state, FSYNC_ALWAYS);
    assert_int_equal(simulation_write(s, "k", "v"), COMMIT_NOW);
    commit_flush(s->commit);
    assert_null(s->sync);
    commit_require_checkpoint(s->commit);
    assert_int_equal(commit_end_request(s->commit), COMMIT_AT_CHECKPOINT);
    assert_int_equal(commit_end_request(s->commit), COMMIT_NOW);
}

static void a_sync_releases_only_what_was_written_before_it_began(void **state) {
    struct simulation *s = start(state, FSYNC_ALWAYS);
    uint64_t first = simulation_write(s, "first", "1");
    commit_flush(s->commit);
    simulation_write(s, "second", "2");
    commit_flush(s->commit);
    uint64_t third = simulation_write(s, "third", "3");
    commit_flush(s->commit);
    assert_int_equal(s->released, 0);
    assert_true(simulation_end_sync(s));
    assert_int_equal(s->released, first);

    commit_flush(s->commit);
    assert_true(simulation_end_sync(s));
    assert_int_equal(s->released, third);
    simulation_write(s, "fourth", "4");
    commit_flush(s->commit);
    simulation_cut_power(s);
    assert_true(simulation_has(s, "third", "3") && simulation_has(s, "fourth", NULL));
}

static void everysec_syncs_once_a_second_and_only_after_a_write(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    simulation_pass_time(s, 5000);
    assert_null(s->sync);
    for (int second = 0; second < 2; second++) {
        simulation_write(s, "k", "v");
        commit_flush(s->commit);
        simulation_pass_time(s, 800);
        if (second > 0) assert_null(s->sync);
        simulation_pass_time(s, second > 0 ? 100 : 0);
        assert_true(simulation_end_sync(s));
    }
}

static void everysec_holds_replies_while_a_sync_is_overdue(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    simulation_write(s, "k", "1");
    commit_flush(s->commit);
    simulation_pass_time(s, 1000);
    simulation_pass_time(s, 1999);
    uint64_t in_time = simulation_write(s, "k", "2");
    commit_flush(s->commit);
    assert_int_equal(s->released, in_time);

    simulation_pass_time(s, 1);
    simulation_pass_time(s, 1000);
    uint64_t late = simulation_write(s, "k", "3");
    commit_flush(s->commit);
    assert_int_equal(s->released, in_time);
    assert_int_equal(s->stats.overdue_syncs, 1);
    assert_true(simulation_end_sync(s));
    commit_flush(s->commit);
    assert_int_equal(s->released, late);
}

static void a_failed_write_is_refused_until_a_checkpoint_has_ended(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    struct error error;
    uint64_t offset = simulation_write(s, "k", "v");
    s->failing = DISK_WRITE;
    commit_flush(s->commit);
    assert_true(s->refused == offset && s->released == 0);
    assert_non_null(strstr(s->refusal.text, "MISCONF Errors writing to the AOF file: cannot write firn-"));
    assert_int_equal(commit_log_state(s->commit), LOG_FAILED);
    assert_true(simulation_end_task(s)); /* which closes the backlog's segment */

    s->failing = 0;
    assert_true(persistence_checkpoint(s->persistence, CHECKPOINT_PLAIN, NULL, &error));
    persistence_advance(s->persistence);
    assert_true(simulation_end_task(s));
    assert_int_equal(commit_log_state(s->commit), LOG_RECOVERING);
    assert_int_equal(commit_reserve(s->commit, 1), LOG_REFUSES);
    assert_false(commit_reserve_quietly(s->commit, 1));
    assert_true(simulation_end_task(s));
    assert_int_equal(commit_log_state(s->commit), LOG_ON);
    assert_true(simulation_write(s, "k", "w") > offset);
}

static void a_failed_sync_refuses_the_writes_behind_it_too(void **state) {
    struct simulation *s = start(state, FSYNC_ALWAYS);
    simulation_write(s, "covered", "1");
    commit_flush(s->commit);
    uint64_t unwritten = simulation_write(s, "unwritten", "2");
    s->failing = DISK_SYNC;
    assert_true(simulation_end_sync(s));
    assert_true(s->refused == unwritten && s->released == 0);
    assert_non_null(strstr(s->refusal.text, "cannot sync"));
}

static void a_failed_segment_that_fails_again_does_not_fail_its_successor(void **state) {
    struct simulation *s = start(state, FSYNC_ALWAYS);
    simulation_write(s, "k", "v");
    s->failing = DISK_WRITE;
    commit_flush(s->commit);
    assert_non_null(s->sync); /* the segment's last */
    s->failing = 0;
    checkpoint(s);
    s->failing = DISK_SYNC;
    assert_true(simulation_end_sync(s));
    assert_int_equal(commit_log_state(s->commit), LOG_ON);
}

static void a_full_disk_refuses_a_write_beforehand_and_loses_nothing(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    uint64_t offset = simulation_write(s, "k", "v");
    s->failing = DISK_ALLOCATE;
    assert_int_equal(commit_reserve(s->commit, MIB), LOG_REFUSES);
    assert_true(commit_status(s->commit).refuses_writes);
    commit_flush(s->commit);
    assert_true(s->released == offset && commit_log_state(s->commit) == LOG_ON);
    s->failing = 0;
    assert_int_equal(commit_reserve(s->commit, MIB), LOG_HAS_ROOM);
    assert_false(commit_status(s->commit).refuses_writes);
    fail_allocation(1);
    assert_int_equal(commit_reserve(s->commit, 8 * MIB), LOG_LACKS_MEMORY);
    assert_true(allocation_failed() && !commit_status(s->commit).refuses_writes);
}

static void half_of_a_suspended_unit_never_reaches_the_log(void **state) {
    struct simulation *s = start(state, FSYNC_EVERYSEC);
    simulation_write(s, "before", "1");
    commit_flush(s->commit);
    assert_int_equal(keyspace_put(s->keys, 0, &(struct entry){SLICE("half"), SLICE("2")}), STATUS_OK);
    commit_suspend_unit(s->commit);
    commit_flush(s->commit);
    assert_true(commit_sync_written(s->commit));
    simulation_cut_power(s);
    assert_true(simulation_has(s, "before", "1") && simulation_has(s, "half", NULL));
}

static void turning_the_log_off_still_decides_what_waits(void **state) {
    struct simulation *s = start(state, FSYNC_ALWAYS);
    uint64_t offset = simulation_write(s, "k", "v");
    s->settings.appendonly = false;
    persistence_advance(s->persistence);
    commit_flush(s->commit);
    assert_true(commit_log_state(s->commit) == LOG_OFF && s->released == 0);
    assert_true(simulation_end_sync(s));
    assert_int_equal(s->released, offset);
}

static void a_stuck_sync_bounds_the_segments_that_wait_for_it(void **state) {
    struct simulation *s = start(state, FSYNC_ALWAYS);
    simulation_write(s, "k", "v");
    commit_flush(s->commit);
    for (int i = 0; i < 2 * IO_MOST_RETIRED; i++) checkpoint(s);
    assert_int_equal(persistence_status(s->persistence).checkpoints, IO_MOST_RETIRED - 2);
    while (simulation_end_sync(s)) {
        commit_flush(s->commit);
        simulation_finish_jobs(s);
        commit_flush(s->commit);
    }
    assert_int_equal(persistence_status(s->persistence).checkpoints, 2 * IO_MOST_RETIRED);
}

int run_commit_tests(void) {
    const struct CMUnitTest tests[] = {
        SIMULATED_TEST(the_offset_counts_the_bytes_of_effects_alone),
        SIMULATED_TEST(a_reply_waits_until_the_system_has_the_write),
        SIMULATED_TEST(with_the_log_off_no_reply_waits),
        SIMULATED_TEST(a_sync_releases_only_what_was_written_before_it_began),
        SIMULATED_TEST(everysec_syncs_once_a_second_and_only_after_a_write),
        SIMULATED_TEST(everysec_holds_replies_while_a_sync_is_overdue),
        SIMULATED_TEST(a_failed_write_is_refused_until_a_checkpoint_has_ended),
        SIMULATED_TEST(a_failed_sync_refuses_the_writes_behind_it_too),
        SIMULATED_TEST(a_failed_segment_that_fails_again_does_not_fail_its_successor),
        SIMULATED_TEST(a_full_disk_refuses_a_write_beforehand_and_loses_nothing),
        SIMULATED_TEST(half_of_a_suspended_unit_never_reaches_the_log),
        SIMULATED_TEST(turning_the_log_off_still_decides_what_waits),
        SIMULATED_TEST(a_stuck_sync_bounds_the_segments_that_wait_for_it),
    };
    return cmocka_run_group_tests_name("commit", tests, NULL, NULL);
}
