#include "server/execute/admission.h"
#include "server/execute/internal.h"
#include "server/persist/shutdown.h"
#include "tests/unit/simulation.h"

enum { MOST_WORDS = 8 };

struct client {
    struct session session;
    struct reply reply;
    struct slice argv[MOST_WORDS];
};

static void connect_client(struct client *client, struct simulation *s) {
    client->reply = (struct reply){0};
    session_init(&client->session, s->executor, NULL, &client->reply);
}

static void disconnect_client(struct client *client) {
    session_deinit(&client->session);
    buffer_release(&client->reply.bytes);
}

static struct call call_of(struct client *client, const char *line) {
    size_t argc = 0;
    for (struct slice rest = slice_of(line); rest.length > 0;) client->argv[argc++] = slice_take_word(&rest);
    struct registry *registry = executor_registry(client->session.executor);
    return call_for(&client->session, registry_find(registry, client->argv, argc), client->argv, argc);
}

static enum verdict ask(struct client *client, const char *line) {
    struct call call = call_of(client, line);
    return admit_request(&call, strlen(line));
}

static enum verdict ask_in_script(struct client *client, const char *line, struct script_rights rights,
                                  bool has_written) {
    struct call call = call_of(client, line);
    return admit_from_script(&call, &rights, has_written);
}

static void fill_memory(struct simulation *s) {
    static char value[64 * KIB];
    struct name name;
    memset(value, 'v', sizeof value - 1);
    for (uint64_t i = 0; i < 64; i++) simulation_write(s, numbered(&name, i).data, value);
    commit_flush(s->commit);
    s->settings.maxmemory = 2 * MIB;
    executor_follow_settings(s->executor);
}

static void fail_log(struct simulation *s) {
    commit_fail(s->commit, &(struct error){"for the test"});
}

static void fill_disk(struct simulation *s) {
    s->failing = DISK_ALLOCATE;
}

static void fail_checkpoint(struct simulation *s) {
    struct error error;
    s->failing = DISK_RENAME;
    REQUIRE(persistence_checkpoint(s->persistence, CHECKPOINT_PLAIN, NULL, &error));
    simulation_finish_jobs(s);
}

static void begin_shutdown(struct simulation *s) {
    struct error error;
    REQUIRE(shutdown_begin(s->persistence, (struct shutdown_options){SAVE_NEVER}, NULL, &error));
}

static void the_checks_come_in_the_order_of_redis(void **state) {
    struct simulation *s = *state;
    struct client client;
    snprintf(s->settings.requirepass, sizeof s->settings.requirepass, "secret");
    simulation_create_parts(s);
    connect_client(&client, s);
    transaction_begin(&client.session);
    assert_true(pubsub_subscribe(&client.session, BY_CHANNEL, SLICE("news")));
    begin_shutdown(s);

    assert_int_equal(ask(&client, "nonsense"), REFUSED_UNKNOWN);
    assert_int_equal(ask(&client, "save now"), REFUSED_ARITY);
    assert_int_equal(ask(&client, "save"), REFUSED_LOADING);
    executor_finish_loading(s->executor);
    session_leave_view(&client.session); /* it is in no list, so it has not been moved to the loaded keys */
    assert_int_equal(ask(&client, "save"), REFUSED_NO_AUTH);
    session_log_in(&client.session, s->executor->access.default_user);
    assert_int_equal(ask(&client, "save"), REFUSED_IN_TRANSACTION);
    transaction_end(&client.session);
    assert_int_equal(ask(&client, "save"), REFUSED_SUBSCRIBED);
    client.reply.resp3 = true;
    s->executor->state = EXECUTOR_BUSY;
    assert_int_equal(ask(&client, "save"), REFUSED_BUSY);
    assert_int_equal(ask(&client, "script kill"), VERDICT_RUN);
    s->executor->state = EXECUTOR_SERVING;
    assert_int_equal(ask(&client, "save"), REFUSED_SHUTTING_DOWN);
    assert_int_equal(ask(&client, "set k v"), VERDICT_WAIT_FOR_WRITES);
    assert_int_equal(ask(&client, "get k"), VERDICT_RUN);
    disconnect_client(&client);
}

/* Asks about a command on its own, for a queue, from that queue, and from a script. */
static void expect_from_every_origin(struct simulation *s, struct command_entry *command,
                                     enum verdict expected) {
    static const struct script_rights rights = {0};
    struct client client;
    connect_client(&client, s);
    for (size_t i = 0; i < MOST_WORDS; i++) client.argv[i] = SLICE("word");
    struct call call = call_for(&client.session, command, client.argv, (size_t)abs(command->spec->arity));
    assert_int_equal(admit_request(&call, 100), expected);

    ask(&client, "eval script 0"); /* which makes room for the script, if it can */
    bool is_for_scripts = !(command->spec->flags & COMMAND_NO_SCRIPT);
    assert_int_equal(admit_from_script(&call, &rights, false), is_for_scripts ? expected : REFUSED_IN_SCRIPT);

    transaction_begin(&client.session);
    assert_int_equal(admit_request(&call, 100), verdict_is_run(expected) ? VERDICT_QUEUE : expected);
    transaction_queue(&call);
    assert_int_equal(ask(&client, "exec"), expected);
    disconnect_client(&client);
}

static void expect_for_every_command(struct simulation *s, enum verdict if_it_grows,
                                     enum verdict if_it_writes) {
    const struct registry *registry = executor_registry(s->executor);
    size_t writes = 0;
    for (struct command_entry *command = registry->entries; command < registry->entries + registry->count;
         command++) {
        unsigned flags = command->spec->flags;
        if (flags & COMMAND_WRITES) {
            expect_from_every_origin(s, command, flags & COMMAND_GROWS ? if_it_grows : if_it_writes);
            writes++;
        } else if ((flags & COMMAND_READS) && !(flags & COMMAND_NO_SCRIPT)) {
            expect_from_every_origin(s, command, VERDICT_RUN);
        }
    }
    assert_true(writes > 20);
}

static void every_write_gets_one_verdict_wherever_it_comes_from(void **state) {
    static const struct {
        void (*troubles[2])(struct simulation *s);
        enum verdict if_it_grows, if_it_writes;
    } cases[] = {
        {{NULL}, VERDICT_RUN_WRITE, VERDICT_RUN_WRITE},
        {{fill_memory}, REFUSED_MAXMEMORY, VERDICT_RUN_WRITE},
        {{fail_log}, REFUSED_BY_LOG, REFUSED_BY_LOG},
        {{fill_disk}, REFUSED_BY_LOG, REFUSED_BY_LOG},
        {{fail_checkpoint}, REFUSED_CHECKPOINT_FAILED, REFUSED_CHECKPOINT_FAILED},
        {{fail_checkpoint, fail_log}, REFUSED_BY_LOG, REFUSED_BY_LOG},
        {{fill_memory, fail_log}, REFUSED_BY_LOG, REFUSED_BY_LOG},
    };
    struct simulation *s = *state;
    simulation_start(s);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        for (size_t k = 0; k < 2 && cases[i].troubles[k]; k++) cases[i].troubles[k](s);
        expect_for_every_command(s, cases[i].if_it_grows, cases[i].if_it_writes);
        s->settings.maxmemory = 0;
        scratch_empty(&s->scratch);
        simulation_crash(s);
    }
}

static void a_failed_checkpoint_stops_writes_only_if_the_settings_say_so(void **state) {
    struct simulation *s = *state;
    struct client client;
    simulation_start(s);
    connect_client(&client, s);
    fail_checkpoint(s);
    s->settings.stop_writes_on_bgsave_error = false;
    assert_int_equal(ask(&client, "set k v"), VERDICT_RUN_WRITE);
    s->settings.stop_writes_on_bgsave_error = true;
    s->settings.save.count = 0;
    assert_int_equal(ask(&client, "set k v"), VERDICT_RUN_WRITE);
    disconnect_client(&client);
}

static void a_script_never_waits_and_is_not_stopped_once_it_has_written(void **state) {
    struct simulation *s = *state;
    struct client client;
    const struct script_rights usual = {0}, read_only = {.is_read_only = true},
                               declared = {.may_exceed_memory = true};
    simulation_start(s);
    connect_client(&client, s);
    assert_int_equal(ask_in_script(&client, "multi", usual, false), REFUSED_IN_SCRIPT);
    assert_int_equal(ask_in_script(&client, "publish c m", read_only, false), REFUSED_READ_ONLY_SCRIPT);

    fill_memory(s);
    assert_int_equal(ask(&client, "eval script 0"), VERDICT_RUN_WRITE);
    assert_int_equal(ask_in_script(&client, "set k v", usual, false), REFUSED_MAXMEMORY);
    assert_int_equal(ask_in_script(&client, "set k v", declared, false), VERDICT_RUN_WRITE);
    begin_shutdown(s);
    assert_int_equal(ask(&client, "eval script 0"), VERDICT_WAIT_FOR_WRITES);
    assert_int_equal(ask_in_script(&client, "del k", usual, false), VERDICT_RUN_WRITE);
    fail_log(s);
    assert_int_equal(ask_in_script(&client, "set k v", usual, true), VERDICT_RUN_WRITE);
    disconnect_client(&client);
}

static void a_view_takes_no_write(void **state) {
    struct simulation *s = *state;
    struct client client;
    struct error error;
    simulation_start(s);
    connect_client(&client, s);
    assert_true(persistence_save(s->persistence, (struct file_name){"past.fks"}, NULL, &error));
    simulation_finish_jobs(s);
    struct open_snapshot *past = catalog_open(persistence_catalog(s->persistence), "past.fks", &error);
    REQUIRE(past && session_enter_view(&client.session, past, &error));
    assert_int_equal(ask(&client, "del k"), REFUSED_VIEW);
    assert_true(verdict_is_run(ask(&client, "eval script 0")));
    assert_int_equal(ask_in_script(&client, "del k", (struct script_rights){0}, false), REFUSED_VIEW);
    disconnect_client(&client);
}

static void writes_and_expiry_wait_for_a_snapshot_that_they_have_outrun(void **state) {
    static char value[64 * KIB];
    const struct effect expiry = {EFFECT_EXPIRED, .entry.key = SLICE("k")},
                        eviction = {EFFECT_DELETE, .entry.key = SLICE("k")};
    struct simulation *s = *state;
    struct client client;
    struct name name;
    struct error error;
    memset(value, 'v', sizeof value - 1);
    s->settings.appendonly = false;
    simulation_start(s);
    connect_client(&client, s);
    for (uint64_t i = 0; i < 256; i++) simulation_write(s, numbered(&name, i).data, value);
    assert_true(persistence_save(s->persistence, (struct file_name){"slow.fks"}, NULL, &error));
    persistence_advance(s->persistence);

    uint64_t overwritten = 0;
    while (overwritten < 256 && ask(&client, "set k v") == VERDICT_RUN_WRITE)
        simulation_write(s, numbered(&name, overwritten++).data, "new");
    assert_in_range(overwritten * sizeof value, 7 * MIB, 9 * MIB);
    assert_int_equal(ask(&client, "set k v"), VERDICT_WAIT_FOR_WRITES);
    assert_int_equal(ask(&client, "get k"), VERDICT_RUN);
    assert_true(!admit_removal(s->executor, &expiry) && admit_removal(s->executor, &eviction));
    disconnect_client(&client);
}

static void no_key_is_dropped_that_the_log_cannot_record(void **state) {
    const struct effect eviction = {EFFECT_DELETE, .entry.key = SLICE("k")};
    struct simulation *s = *state;
    simulation_start(s);
    fill_disk(s);
    assert_false(admit_removal(s->executor, &eviction));
    s->failing = 0;
    assert_true(admit_removal(s->executor, &eviction));
    fail_log(s);
    assert_false(admit_removal(s->executor, &eviction));
}

int run_admission_tests(void) {
    const struct CMUnitTest tests[] = {
        SIMULATED_TEST(the_checks_come_in_the_order_of_redis),
        SIMULATED_TEST(every_write_gets_one_verdict_wherever_it_comes_from),
        SIMULATED_TEST(a_failed_checkpoint_stops_writes_only_if_the_settings_say_so),
        SIMULATED_TEST(a_script_never_waits_and_is_not_stopped_once_it_has_written),
        SIMULATED_TEST(a_view_takes_no_write),
        SIMULATED_TEST(writes_and_expiry_wait_for_a_snapshot_that_they_have_outrun),
        SIMULATED_TEST(no_key_is_dropped_that_the_log_cannot_record),
    };
    return cmocka_run_group_tests_name("admission", tests, NULL, NULL);
}
