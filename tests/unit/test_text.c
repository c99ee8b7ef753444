#include "common/glob.h"
#include "common/number.h"
#include "common/words.h"
#include "storage/random.h"
#include "tests/unit/unit.h"

static void integers_have_one_spelling(void **state) {
    static const char *const good[] = {"0", "-1", "42", "9223372036854775807", "-9223372036854775808"};
    static const char *const bad[] = {
        "", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"};
    int64_t value;
    char text[INT64_TEXT_MAX];
    for (size_t i = 0; i < COUNT_OF(good); i++) {
        assert_true(parse_int64(slice_of(good[i]), &value));
        ASSERT_SLICE(((struct slice){text, (size_t)(format_int64(text, value) - text)}), slice_of(good[i]));
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++) assert_false(parse_int64(slice_of(bad[i]), &value));
}

static void sizes_take_redis_units(void **state) {
    int64_t bytes;
    assert_true(parse_size(SLICE("2k"), &bytes) && bytes == 2000);
    assert_true(parse_size(SLICE("3GB"), &bytes) && bytes == 3LL << 30);
    assert_false(parse_size(SLICE("9999999999999gb"), &bytes));
    assert_false(parse_size(SLICE("1 mb"), &bytes));
}

static void patterns_match_as_in_redis(void **state) {
    static const struct {
        const char *pattern, *text;
        bool matches;
    } cases[] = {{"h?llo", "hello", true}, {"h*o", "ho", true},      {"h*o", "hop", false},
                 {"[a-c]x", "bx", true},   {"[^a-c]x", "bx", false}, {"[c-a]", "b", true},
                 {"\\*", "*", true},       {"\\*", "a", false},      {"*a*b", "aab", true},
                 {"[ab", "b", true},       {"a\\", "a\\", true},     {"", "a", false}};
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(glob_matches(slice_of(cases[i].pattern), slice_of(cases[i].text)), cases[i].matches);
}

/* A matcher that retried every star would not finish. */
static void many_stars_are_not_exponential(void **state) {
    char pattern[201], text[2000];
    for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = i % 2 ? '*' : 'a';
    pattern[sizeof pattern - 1] = 'b';
    memset(text, 'a', sizeof text);
    assert_false(glob_matches((struct slice){pattern, sizeof pattern}, (struct slice){text, sizeof text}));
}

static void quoting_is_undone_for_every_byte(void **state) {
    char all[256], unescaped[1100], *out = unescaped;
    for (size_t i = 0; i < sizeof all; i++) all[i] = (char)i;
    struct buffer quoted = {0};
    word_append_quoted(&quoted, (struct slice){all, sizeof all});
    struct slice line = buffer_slice(&quoted), word;
    assert_int_equal(word_take(&line, &out, &word), WORD_FOUND);
    ASSERT_SLICE(word, ((struct slice){all, sizeof all}));
    assert_int_equal(word_take(&line, &out, &word), WORD_NONE);
    buffer_release(&quoted);
}

static void assert_formats_as_printf(double value) {
    char ours[DOUBLE_TEXT_MAX], theirs[DOUBLE_TEXT_MAX];
    snprintf(theirs, sizeof theirs, "%.17g", value);
    ASSERT_SLICE(format_double(ours, value), slice_of(theirs));
}

static void assert_parses_as_strtod(const char *text) {
    double ours, theirs = strtod(text, NULL);
    assert_true(parse_double(slice_of(text), &ours));
    assert_memory_equal(&ours, &theirs, sizeof ours);
}

static void doubles_agree_with_the_c_library(void **state) {
    const char *edges[] = {"0",
                           "-0",
                           "007",
                           "1.",
                           ".5",
                           "-.5",
                           "0.1",
                           "1e17",
                           "-inf",
                           "4e-320",
                           "0x10",
                           "9007199254740992",
                           "9007199254740993",
                           "99999999999999984",
                           "9.9999999999999982",
                           "1.0000000000000002",
                           "2251799813685247.75",
                           "2251799813685247.25",
                           ".00000000000000001"};
    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        assert_parses_as_strtod(edges[i]);
        assert_formats_as_printf(strtod(edges[i], NULL));
    }
    struct random random = random_from_seed(1);
    for (int i = 0; i < 100000; i++) {
        int64_t numerator = (int64_t)random_next(&random) >> random_below(&random, 64);
        double value = (double)numerator / (double)(UINT64_C(1) << random_below(&random, 64));
        assert_formats_as_printf(value);
        char text[64];
        snprintf(text, sizeof text, "%.*f", (int)random_below(&random, 18), value);
        assert_parses_as_strtod(text);
    }
}

static void bounds_are_parsed_more_leniently_than_scores(void **state) {
    const char *only_bounds[] = {"", " 1", "1e999", "1e-999"},
               *neither[] = {"-", ".", "1.2.3", "1..", "1 ", "nan"};
    double value;
    for (size_t i = 0; i < COUNT_OF(only_bounds); i++) {
        assert_false(parse_double(slice_of(only_bounds[i]), &value));
        assert_true(parse_double_leniently(slice_of(only_bounds[i]), &value));
    }
    for (size_t i = 0; i < COUNT_OF(neither); i++) {
        assert_false(parse_double(slice_of(neither[i]), &value));
        assert_false(parse_double_leniently(slice_of(neither[i]), &value));
    }
}

static void only_one_is_singular(void **state) {
    assert_string_equal(quantity(0, "key").text, "0 keys");
    assert_string_equal(quantity(1, "key").text, "1 key");
    assert_string_equal(quantity(UINT64_MAX, "logged write").text, "18446744073709551615 logged writes");
}

int run_text_tests(void) {
    const struct CMUnitTest text[] = {
        cmocka_unit_test(integers_have_one_spelling),
        cmocka_unit_test(sizes_take_redis_units),
        cmocka_unit_test(patterns_match_as_in_redis),
        cmocka_unit_test(many_stars_are_not_exponential),
        cmocka_unit_test(quoting_is_undone_for_every_byte),
        cmocka_unit_test(only_one_is_singular),
        cmocka_unit_test(doubles_agree_with_the_c_library),
        cmocka_unit_test(bounds_are_parsed_more_leniently_than_scores),
    };
    return cmocka_run_group_tests(text, NULL, NULL);
}
