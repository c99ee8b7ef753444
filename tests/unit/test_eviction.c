#include "storage/keyspace/freeze.h"
#include "tests/unit/model.h"

enum { LASTING = 40000, COLD = 2000, HOT = 1000 };

static void put_range(struct keyspace *keys, uint64_t first, uint64_t count, int64_t deadline) {
    struct name name;
    for (uint64_t i = first; i < first + count; i++)
        assert_int_equal(keyspace_put(keys, 0, &(struct entry){numbered(&name, i), SLICE("v"), deadline}),
                         STATUS_OK);
}

/* Reading them counts as a use. */
static uint64_t count_present(struct keyspace *keys, uint64_t first, uint64_t count) {
    struct name name;
    struct entry entry;
    uint64_t present = 0;
    for (uint64_t i = first; i < first + count; i++)
        present += keyspace_get(keys, 0, numbered(&name, i), &entry) == STATUS_OK;
    return present;
}

/* The keys with deadlines lie together after a mass of lasting ones, which sampling must see past. */
static void each_policy_takes_the_keys_it_should(void **state) {
    static struct model model;
    for (int policy = EVICT_VOLATILE_LRU; policy <= EVICT_NOTHING; policy++) {
        struct keyspace *keys = model_start(&model, 20);
        keys->eviction.policy = (enum eviction_policy)policy;
        put_range(keys, 0, LASTING, NO_DEADLINE);
        put_range(keys, LASTING, COLD, model.now_ms + 50000);
        keyspace_set_time(keys, model.now_ms + 5000);
        put_range(keys, LASTING + COLD, HOT, model.now_ms + 90000);
        for (size_t i = 0; i < 5; i++) count_present(keys, LASTING + COLD, HOT);

        bool any_key = eviction_takes_any_key(&keys->eviction),
             at_random = policy == EVICT_VOLATILE_RANDOM || policy == EVICT_ALLKEYS_RANDOM;
        for (size_t i = 0; i < (any_key ? (LASTING + COLD + HOT) / 3 : HOT); i++)
            assert_int_equal(keyspace_evict(keys, NULL), policy != EVICT_NOTHING);
        uint64_t hot = count_present(keys, LASTING + COLD, HOT);
        if (at_random)
            assert_in_range(hot, HOT * 55 / 100, HOT * 80 / 100);
        else
            assert_in_range(hot, HOT * 95 / 100, HOT);
        assert_int_equal(count_present(keys, 0, LASTING) == LASTING, !any_key);
        keyspace_destroy(keys);
    }
}

static void keys_that_have_expired_go_before_any_is_evicted(void **state) {
    static struct model model;
    struct keyspace *keys = model_start(&model, 24);
    keys->eviction.policy = EVICT_ALLKEYS_LRU;
    put_range(keys, 0, COLD, NO_DEADLINE);
    keyspace_set_time(keys, model.now_ms + 5000);
    put_range(keys, COLD, HOT, model.now_ms + 5001);
    keyspace_set_time(keys, model.now_ms + 5002);
    while (keyspace_live_keys(keys) > COLD) assert_true(keyspace_evict(keys, NULL));
    assert_int_equal(count_present(keys, 0, COLD), COLD);
    keyspace_destroy(keys);
}

static void eviction_is_even_across_many_databases(void **state) {
    struct keyspace *keys = keyspace_create(MAX_DATABASES, random_from_seed(25));
    struct name name;
    REQUIRE(keys);
    keys->eviction.policy = EVICT_ALLKEYS_RANDOM;
    for (uint64_t i = 0; i < LASTING; i++) {
        unsigned db = i % 2 ? MAX_DATABASES - 1 : (unsigned)i / 2 % 1000;
        assert_int_equal(keyspace_put(keys, db, &(struct entry){numbered(&name, i), SLICE("v")}), STATUS_OK);
    }
    for (size_t i = 0; i < LASTING / 2; i++) assert_true(keyspace_evict(keys, NULL));
    assert_in_range(keyspace_counts(keys, MAX_DATABASES - 1).keys, LASTING * 23 / 100, LASTING * 27 / 100);
    while (keyspace_evict(keys, NULL)) {
    }
    assert_int_equal(keys->evicted_keys, LASTING);
    keyspace_destroy(keys);
}

/* There is no other upkeep, and each key lives for LIFETIME more writes. */
static void writes_pay_for_the_expiry_that_they_cause(void **state) {
    enum { LIFETIME = 20000, WRITES_PER_MS = 100 };
    static struct model model;
    struct keyspace *keys = model_start(&model, 26);
    for (uint64_t i = 0; i < 20 * LIFETIME; i += WRITES_PER_MS) {
        keyspace_set_time(keys, ++model.now_ms);
        put_range(keys, i, WRITES_PER_MS, model.now_ms + LIFETIME / WRITES_PER_MS);
        if (keyspace_has_earned_upkeep(keys)) keyspace_keep_pace(keys);
        assert_in_range(keyspace_live_keys(keys), 1, LIFETIME * 4 / 3);
    }
    keyspace_destroy(keys);
}

static void the_reserved_figure_does_not_jump_at_a_resize(void **state) {
    static struct model model;
    struct keyspace *keys = model_start(&model, 21);
    put_range(keys, 0, 1, NO_DEADLINE);
    for (uint64_t i = 1; i < 70000; i++) {
        size_t before = keyspace_memory_reserved(keys);
        put_range(keys, i, 1, NO_DEADLINE);
        assert_in_range(keyspace_memory_reserved(keys), keyspace_memory(keys), before + 100);
    }
    keyspace_destroy(keys);
}

static void evicting_a_record_that_a_snapshot_holds_still_makes_room(void **state) {
    static const char large[2 * HEAP_LARGEST_SHARED];
    static struct model model;
    struct keyspace *keys = model_start(&model, 22);
    keys->eviction.policy = EVICT_ALLKEYS_LRU;
    assert_int_equal(
        keyspace_put(keys, 0, &(struct entry){.key = SLICE("k"), .value = {large, sizeof large}}), STATUS_OK);
    struct freeze *freeze = freeze_begin(keys, no_wake, NULL);
    assert_true(keyspace_evict(keys, NULL));
    assert_in_range(keyspace_memory_reserved(keys), 0, sizeof large / 10);
    freeze_end(freeze);
    keyspace_destroy(keys);
}

static void idle_time_stays_right_for_weeks(void **state) {
    enum { MINUTE_MS = 60000 };
    static struct model model;
    struct keyspace *keys = model_start(&model, 23);
    put_range(keys, 0, 1, NO_DEADLINE);
    for (int64_t minutes = 0; minutes < 30LL * 24 * 60; minutes += 7) {
        keyspace_set_time(keys, model.now_ms + minutes * MINUTE_MS);
        finish_upkeep(keys);
        int64_t idle_ms = access_idle_ms(table_node(keys->databases[0].live, 1)->access, keys->steady_ms);
        assert_in_range(llabs(idle_ms - minutes * MINUTE_MS), 0, minutes < 30 ? 125 : 8 * MINUTE_MS);
    }
    keyspace_destroy(keys);
}

int run_eviction_tests(void) {
    const struct CMUnitTest eviction[] = {
        cmocka_unit_test(each_policy_takes_the_keys_it_should),
        cmocka_unit_test(keys_that_have_expired_go_before_any_is_evicted),
        cmocka_unit_test(eviction_is_even_across_many_databases),
        cmocka_unit_test(writes_pay_for_the_expiry_that_they_cause),
        cmocka_unit_test(the_reserved_figure_does_not_jump_at_a_resize),
        cmocka_unit_test(evicting_a_record_that_a_snapshot_holds_still_makes_room),
        cmocka_unit_test(idle_time_stays_right_for_weeks),
    };
    return cmocka_run_group_tests(eviction, NULL, NULL);
}
