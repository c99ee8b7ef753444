/* Each test runs once for every allocation that it makes, with that one failing. Under LeakSanitizer they
 * also show that no failure leaks. */
#include "proto/request.h"
#include "tests/unit/model.h"

static void the_keyspace_changes_nothing_when_memory_runs_out(void **state) {
    static struct model model;
    long nth = 1;
    for (bool failed = true; failed; nth++) {
        struct random random = random_from_seed(40);
        struct keyspace *keys = model_start(&model, 41);
        fail_allocation(nth);
        for (size_t i = 0; i < 700; i++) model_step(&model, keys, &random);
        failed = allocation_failed();
        model_check(&model, keys);
        keyspace_destroy(keys);
    }
    assert_in_range(nth, 50, 2000);
}

static void thaw_all(struct keyspace *keys, struct model *model) {
    keyspace_set_thaw_room(keys, THAW_ALL);
    for (size_t tries = 0; tries < 2; tries++) {
        keyspace_set_time(keys, model->now_ms += 1001);
        finish_upkeep(keys);
    }
}

static void freezing_and_thawing_survive_it(void **state) {
    static struct model model, then;
    long nth = 1;
    for (bool failed = true; failed; nth++) {
        struct random random = random_from_seed(42);
        struct keyspace *keys = model_start(&model, 43);
        struct error error;
        for (size_t i = 0; i < 80; i++) model_step(&model, keys, &random);
        then = model;
        fail_allocation(nth);
        struct frozen *file =
            model_freeze(&model, keys, &random, 20, *state, "s.fks") ? open_snapshot(*state, "s.fks") : NULL;
        struct backing *backing = file ? keyspace_prepare_backing(keys, file, &error) : NULL;
        if (backing) {
            keyspace_install_backing(keys, backing);
            memcpy(model.entries, then.entries, sizeof model.entries);
        }
        frozen_release(file);
        thaw_all(keys, &model);
        failed = allocation_failed();
        assert_true(failed || backing);
        assert_null(keyspace_backing_file(keys));
        model_check(&model, keys);
        keyspace_destroy(keys);
    }
    assert_in_range(nth, 30, 2000);
}

static void count_file(void *count, const char *name) {
    *(size_t *)count += strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

static void a_failed_build_leaves_no_file(void **state) {
    const struct scratch *scratch = *state;
    long nth = 1;
    for (bool failed = true; failed; nth++) {
        struct random random = random_from_seed(44);
        struct error error;
        struct name name;
        fail_allocation(nth);
        struct builder *builder = builder_create(
            &(struct builder_options){
                .directory = scratch->fd, .random = &random, .on_duplicate = DUPLICATE_KEEP_LAST},
            &error);
        bool built = builder != NULL;
        for (unsigned i = 0; built && i < 100; i++)
            built = builder_add(builder, i % 2,
                                &(struct entry){.key = numbered(&name, i % 98), .value = SLICE("v")}, &error);
        built = built && builder_finish(builder, "s.fks", &error);
        builder_destroy(builder);
        failed = allocation_failed();

        size_t files = 0;
        assert_true(built || (failed && strstr(error.text, "memory")));
        assert_true(file_list(scratch->fd, count_file, &files, &error));
        assert_int_equal(files, built);
        scratch_empty(scratch);
    }
    assert_in_range(nth, 10, 2000);
}

static void the_parser_reports_it(void **state) {
    static const char *const inputs[] = {"*1\r\n$1\r\na\r\n", "a\r\n", "a\r\n"};
    for (size_t i = 0; i < COUNT_OF(inputs); i++) {
        struct arguments arguments = {0};
        struct request request;
        struct request_fault fault;
        fail_allocation(i == 2 ? 2 : 1);
        enum request_result result =
            request_parse(&(struct request_parser){0}, slice_of(inputs[i]),
                          &(struct request_limits){.bulk_bytes = MIB}, &arguments, &request, &fault);
        assert_true(allocation_failed());
        assert_int_equal(result, REQUEST_NO_MEMORY);
        assert_int_equal(arguments.count, 0);
        arguments_deinit(&arguments);
    }
}

int run_allocation_tests(void) {
    const struct CMUnitTest allocation[] = {
        cmocka_unit_test(the_keyspace_changes_nothing_when_memory_runs_out),
        TEST_WITH_SCRATCH(freezing_and_thawing_survive_it),
        TEST_WITH_SCRATCH(a_failed_build_leaves_no_file),
        cmocka_unit_test(the_parser_reports_it),
    };
    return cmocka_run_group_tests(allocation, NULL, NULL);
}
