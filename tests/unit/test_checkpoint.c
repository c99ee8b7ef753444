#include "server/persist/shutdown.h"
#include "tests/unit/simulation.h"

enum { CHECKPOINT_TASKS = 2 }; /* with the log on: its segment, then its snapshot */

static struct simulation *start(void **state, bool with_log) {
    struct simulation *s = *state;
    s->settings.appendonly = with_log;
    s->settings.appendfsync = FSYNC_ALWAYS;
    s->settings.save = (struct save_points){1, {{60, 2}}};
    simulation_start(s);
    return s;
}

static void queue(struct simulation *s, enum checkpoint_purpose purpose, struct waiter *waiter) {
    struct error error;
    REQUIRE(persistence_checkpoint(s->persistence, purpose, waiter, &error));
    persistence_advance(s->persistence);
}

static void write_durably(struct simulation *s, const char *key, const char *value) {
    uint64_t offset = simulation_write(s, key, value);
    while (s->released < offset) {
        commit_flush(s->commit);
        REQUIRE(simulation_end_sync(s));
    }
}

/* Lets the segment be made, and fails the snapshot. */
static void fail_checkpoint(struct simulation *s, enum checkpoint_purpose purpose, struct waiter *waiter) {
    queue(s, purpose, waiter);
    if (!persistence_is_freezing(s->persistence)) REQUIRE(simulation_end_task(s));
    s->failing = DISK_RENAME;
    simulation_finish_jobs(s);
    s->failing = 0;
    REQUIRE(persistence_checkpoint_failure(s->persistence));
}

static void a_power_cut_after_any_step_loses_no_released_write(void **state) {
    struct simulation *s = start(state, true);
    for (int tasks = 0; tasks <= CHECKPOINT_TASKS; tasks++) {
        char value[] = {(char)('0' + tasks), '\0'};
        write_durably(s, "before", value);
        queue(s, CHECKPOINT_PLAIN, NULL);
        for (int i = 0; i < tasks; i++) {
            write_durably(s, "during", value);
            assert_true(simulation_end_task(s));
        }
        write_durably(s, "after", value);
        simulation_cut_power(s);
        assert_true(simulation_has(s, "before", value) && simulation_has(s, "after", value));
        assert_true(simulation_has(s, "during", tasks > 0 ? value : NULL));
    }
    assert_int_equal(simulation_count_segments(s), 1);
}

static void a_background_checkpoint_answers_at_its_instant(void **state) {
    struct simulation *s = start(state, false);
    struct witness witness;
    simulation_write(s, "k", "at the instant");
    queue(s, CHECKPOINT_IN_BACKGROUND, witness_start(&witness));
    assert_int_equal(witness.state, WITNESS_SUCCEEDED);
    simulation_write(s, "k", "later");
    simulation_finish_jobs(s);
    assert_int_equal(persistence_status(s->persistence).unsaved_changes, 1);
    simulation_crash(s);
    assert_true(simulation_has(s, "k", "at the instant"));
}

static void a_job_goes_on_without_its_waiter(void **state) {
    struct simulation *s = start(state, true);
    struct witness witness;
    queue(s, CHECKPOINT_PLAIN, witness_start(&witness));
    waiter_detach(&witness.waiter);
    simulation_finish_jobs(s);
    assert_true(witness.state == WITNESS_WAITS && persistence_status(s->persistence).checkpoints == 1);
}

static void retries_share_a_segment_until_something_changes(void **state) {
    struct simulation *s = start(state, true);
    write_durably(s, "k", "1");
    for (int i = 0; i < 3; i++) fail_checkpoint(s, CHECKPOINT_PLAIN, NULL);
    assert_int_equal(simulation_count_segments(s), 2);
    write_durably(s, "k", "2");
    fail_checkpoint(s, CHECKPOINT_PLAIN, NULL);
    assert_int_equal(simulation_count_segments(s), 3);

    struct error cause = {"for the test"};
    commit_fail(s->commit, &cause);
    simulation_finish_jobs(s); /* which closes the backlog's segments */
    fail_checkpoint(s, CHECKPOINT_PLAIN, NULL);
    assert_int_equal(simulation_count_segments(s), 4);
    queue(s, CHECKPOINT_PLAIN, NULL);
    simulation_finish_jobs(s);
    assert_true(simulation_count_segments(s) == 1 && commit_log_state(s->commit) == LOG_ON);
    write_durably(s, "other", "3");
    simulation_cut_power(s);
    assert_true(simulation_has(s, "k", "2") && simulation_has(s, "other", "3"));
}

static void a_save_point_needs_both_its_time_and_its_changes(void **state) {
    struct simulation *s = start(state, false);
    simulation_write(s, "k", "1");
    simulation_pass_time(s, 100000);
    assert_false(persistence_status(s->persistence).has_checkpoint);
    simulation_write(s, "k", "2");
    simulation_pass_time(s, 0);
    simulation_finish_jobs(s);
    assert_int_equal(persistence_status(s->persistence).checkpoints, 1);

    simulation_write(s, "k", "3");
    simulation_write(s, "k", "4");
    simulation_pass_time(s, 59999);
    assert_false(persistence_status(s->persistence).has_checkpoint);
    simulation_pass_time(s, 1);
    assert_true(persistence_status(s->persistence).has_checkpoint);
}

static void retries_come_ever_more_slowly_up_to_a_limit(void **state) {
    struct simulation *s = start(state, false);
    static const int64_t pauses_ms[] = {500, 1000, 2000, 4000, 5000, 5000};
    fail_checkpoint(s, CHECKPOINT_PLAIN, NULL);
    s->failing = DISK_RENAME;
    for (size_t i = 0; i < COUNT_OF(pauses_ms); i++) {
        simulation_pass_time(s, pauses_ms[i] - 1);
        assert_false(persistence_status(s->persistence).has_checkpoint);
        simulation_pass_time(s, 1);
        assert_true(persistence_status(s->persistence).has_checkpoint);
        simulation_finish_jobs(s);
    }
}

static void the_log_is_on_only_once_its_snapshot_is_saved(void **state) {
    struct simulation *s = start(state, false);
    struct witness witness;
    simulation_write(s, "unlogged", "1");
    s->settings.appendonly = true;
    fail_checkpoint(s, CHECKPOINT_FOR_LOG, witness_start(&witness));
    assert_true(witness.state == WITNESS_FAILED && !s->settings.appendonly);
    assert_int_equal(commit_log_state(s->commit), LOG_OFF);

    s->settings.appendonly = true;
    queue(s, CHECKPOINT_FOR_LOG, witness_start(&witness));
    assert_true(simulation_end_task(s));
    assert_true(commit_log_state(s->commit) == LOG_STARTING && witness.state == WITNESS_WAITS);
    write_durably(s, "logged", "2");
    simulation_finish_jobs(s);
    assert_true(commit_log_state(s->commit) == LOG_ON && witness.state == WITNESS_SUCCEEDED);
    simulation_cut_power(s);
    assert_true(simulation_has(s, "unlogged", "1") && simulation_has(s, "logged", "2"));
}

static void a_flush_cancels_a_checkpoint_of_the_flushed_keys(void **state) {
    struct simulation *s = start(state, false);
    struct witness witness;
    simulation_write(s, "k", "v");
    queue(s, CHECKPOINT_PLAIN, NULL);
    keyspace_flush(s->keys, 0);
    persistence_note_flush(s->persistence);
    assert_int_equal(commit_end_request(s->commit), COMMIT_AT_CHECKPOINT);
    queue(s, CHECKPOINT_FOR_FLUSH, witness_start(&witness));
    simulation_finish_jobs(s);
    assert_true(witness.state == WITNESS_SUCCEEDED && persistence_status(s->persistence).checkpoints == 1);
    simulation_crash(s);
    assert_true(simulation_has(s, "k", NULL));
}

static void a_restore_is_durable_when_it_answers(void **state) {
    struct simulation *s = start(state, true);
    struct file_name file = {"old.fks"};
    struct witness witness;
    struct error error;
    write_durably(s, "k", "old");
    assert_true(persistence_save(s->persistence, file, NULL, &error));
    simulation_finish_jobs(s);
    write_durably(s, "k", "new");
    assert_true(persistence_restore(s->persistence, file, witness_start(&witness), &error));
    persistence_advance(s->persistence);
    while (witness.state == WITNESS_WAITS) {
        assert_true(s->restores == 0 && simulation_has(s, "k", "new"));
        assert_true(simulation_end_task(s));
    }
    assert_true(witness.state == WITNESS_SUCCEEDED && s->restores == 1);
    simulation_cut_power(s);
    assert_true(simulation_has(s, "k", "old"));
}

static void a_shutdown_that_would_lose_data_carries_on_unless_forced(void **state) {
    struct simulation *s = start(state, false);
    struct witness witness;
    struct error error;
    simulation_write(s, "k", "v");
    s->failing = DISK_WRITE;
    assert_true(shutdown_begin(s->persistence, (struct shutdown_options){SAVE_IF_NEEDED},
                               witness_start(&witness), &error));
    assert_true(persistence_pauses_writes(s->persistence));
    simulation_finish_jobs(s);
    assert_string_equal(witness.failure.text, "Errors trying to SHUTDOWN. Check logs.");
    assert_true(s->shutdowns == 0 && !persistence_pauses_writes(s->persistence));

    assert_true(shutdown_begin(s->persistence, (struct shutdown_options){SAVE_IF_NEEDED, .force = true},
                               witness_start(&witness), &error));
    simulation_finish_jobs(s);
    assert_true(s->shutdowns == 1 && witness.state == WITNESS_SUCCEEDED);
}

static void a_second_shutdown_takes_the_place_of_the_first(void **state) {
    struct simulation *s = start(state, false);
    struct witness first, second;
    struct error error;
    simulation_write(s, "k", "v");
    assert_true(shutdown_begin(s->persistence, (struct shutdown_options){SAVE_ALWAYS}, witness_start(&first),
                               &error));
    persistence_advance(s->persistence);
    assert_true(shutdown_begin(s->persistence, (struct shutdown_options){SAVE_NEVER}, witness_start(&second),
                               &error));
    simulation_finish_jobs(s);
    assert_true(first.state == WITNESS_FAILED && second.state == WITNESS_SUCCEEDED && s->shutdowns == 1);
}

/* A counter is written upward. After a power cut it must be at least the last value that was released. */
struct counter {
    uint64_t offsets[512]; /* that the write of each value waits for */
    size_t next, decided, released;
};

static void note_decisions(const struct simulation *s, struct counter *counter) {
    for (; counter->decided + 1 < counter->next; counter->decided++) {
        uint64_t offset = counter->offsets[counter->decided + 1];
        if (offset > MAX(s->released, s->refused)) return;
        if (offset > s->refused) counter->released = counter->decided + 1;
    }
}

static void take_random_step(struct simulation *s, struct random *random, struct counter *counter) {
    struct name name;
    struct error error;
    switch (random_below(random, 12)) {
    case 0: s->failing = 1U << random_below(random, 4); break;
    case 1:
    case 2: s->failing = 0; break;
    case 3: persistence_checkpoint(s->persistence, CHECKPOINT_PLAIN, NULL, &error); break;
    case 4: simulation_pass_time(s, 700); break;
    case 5:
    case 6: simulation_end_task(s); break;
    case 7:
    case 8: simulation_end_sync(s); break;
    default:
        if (commit_reserve(s->commit, sizeof name) != LOG_HAS_ROOM) break;
        counter->offsets[counter->next] = simulation_write(s, "counter", numbered(&name, counter->next).data);
        counter->next++;
    }
    note_decisions(s, counter);
    persistence_advance(s->persistence);
    commit_flush(s->commit);
    note_decisions(s, counter);
}

static void random_faults_and_timings_lose_no_released_write(void **state) {
    struct simulation *s = start(state, true);
    struct random random = random_from_seed(13);
    size_t all_released = 0;
    for (int life = 0; life < 60; life++) {
        struct counter counter = {.next = 1};
        struct name name;
        struct entry entry;
        write_durably(s, "counter", numbered(&name, 0).data);
        for (uint64_t steps = random_below(&random, 100); steps > 0; steps--)
            take_random_step(s, &random, &counter);
        simulation_cut_power(s);
        assert_int_equal(keyspace_get(s->keys, 0, SLICE("counter"), &entry), STATUS_OK);
        struct slice least = numbered(&name, counter.released);
        assert_true(entry.value.length == least.length &&
                    memcmp(entry.value.data, least.data, least.length) >= 0);
        all_released += counter.released;
    }
    assert_true(all_released > 100);
}

int run_checkpoint_tests(void) {
    const struct CMUnitTest tests[] = {
        SIMULATED_TEST(a_power_cut_after_any_step_loses_no_released_write),
        SIMULATED_TEST(a_background_checkpoint_answers_at_its_instant),
        SIMULATED_TEST(a_job_goes_on_without_its_waiter),
        SIMULATED_TEST(retries_share_a_segment_until_something_changes),
        SIMULATED_TEST(a_save_point_needs_both_its_time_and_its_changes),
        SIMULATED_TEST(retries_come_ever_more_slowly_up_to_a_limit),
        SIMULATED_TEST(the_log_is_on_only_once_its_snapshot_is_saved),
        SIMULATED_TEST(a_flush_cancels_a_checkpoint_of_the_flushed_keys),
        SIMULATED_TEST(a_restore_is_durable_when_it_answers),
        SIMULATED_TEST(a_shutdown_that_would_lose_data_carries_on_unless_forced),
        SIMULATED_TEST(a_second_shutdown_takes_the_place_of_the_first),
        SIMULATED_TEST(random_faults_and_timings_lose_no_released_write),
    };
    return cmocka_run_group_tests_name("checkpoint", tests, NULL, NULL);
}
