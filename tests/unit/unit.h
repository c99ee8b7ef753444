/* What the unit tests share. Each test_*.c runs one group. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "storage/frozen/builder.h"
#include "storage/keyspace/keyspace.h"
#include "tests/support/scratch.h"

#undef fail /* cmocka has its own */
#include <cmocka.h>

int run_text_tests(void);
int run_request_tests(void);
int run_hash_tests(void);
int run_table_tests(void);
int run_frozen_tests(void);
int run_keyspace_tests(void);
int run_collection_tests(void);
int run_eviction_tests(void);
int run_log_tests(void);
int run_allocation_tests(void);
int run_settings_tests(void);
int run_commit_tests(void);
int run_checkpoint_tests(void);
int run_admission_tests(void);
int run_timeout_tests(void);
int run_lineage_tests(void);
int run_backlog_tests(void);

/* Unlike cmocka's assertions, this one is known to the analyzer not to return. */
#define REQUIRE(condition) \
    do { \
        if (!(condition)) { \
            fail_msg("%s", #condition); \
            abort(); \
        } \
    } while (0)

#define ASSERT_SLICE(actual, expected) assert_true(slice_equals(actual, expected))

/* A key such as key:000000000123, good until the same `name` is used again. */
struct name {
    char text[24];
};
struct slice numbered(struct name *name, uint64_t number);

/* A fixture whose state is a struct scratch. */
int with_scratch(void **state);
int without_scratch(void **state);
#define TEST_WITH_SCRATCH(test) cmocka_unit_test_setup_teardown(test, with_scratch, without_scratch)

struct frozen *open_snapshot(const struct scratch *scratch, const char *name);
void restore_snapshot(struct keyspace *keys, const struct scratch *scratch, const char *name);
void finish_upkeep(struct keyspace *keys);

/* For a freeze whose owner polls. */
void no_wake(void *context);

/* Makes the nth allocation from now fail, counting from 1; 0 for none. */
void fail_allocation(long nth);

/* Whether that allocation has come. Turns the failure off. */
bool allocation_failed(void);
