#include "server/execute/timeouts.h"
#include "tests/unit/unit.h"

enum { TIMEOUTS = 100, STEPS = 20000 };

static int64_t soonest_by_search(const struct timeout *timeouts) {
    int64_t soonest = INT64_MAX;
    for (size_t i = 0; i < TIMEOUTS; i++)
        if (timeouts[i].place > 0) soonest = MIN(soonest, timeouts[i].due_us);
    return soonest;
}

static void the_soonest_is_first_whatever_comes_and_goes(void **state) {
    struct random random = random_from_seed(1);
    struct timeout timeouts[TIMEOUTS] = {0};
    struct timeouts all = {0};
    for (size_t step = 0; step < STEPS; step++) {
        struct timeout *chosen = &timeouts[random_below(&random, TIMEOUTS)];
        if (step % 8 == 0 && all.count > 0) chosen = timeouts_soonest(&all);
        if (chosen->place > 0)
            timeouts_remove(&all, chosen);
        else
            REQUIRE(timeouts_add(&all, chosen, (int64_t)random_below(&random, 200)));
        const struct timeout *soonest = timeouts_soonest(&all);
        assert_int_equal(soonest ? soonest->due_us : INT64_MAX, soonest_by_search(timeouts));
    }
    for (size_t i = 0; i < TIMEOUTS; i++) timeouts_remove(&all, &timeouts[i]);
    assert_null(timeouts_soonest(&all));
    timeouts_deinit(&all);
}

int run_timeout_tests(void) {
    const struct CMUnitTest timeouts[] = {cmocka_unit_test(the_soonest_is_first_whatever_comes_and_goes)};
    return cmocka_run_group_tests(timeouts, NULL, NULL);
}
