#include "common/glob.h"
#include "common/number.h"
#include "common/words.h"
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

static void only_one_is_singular(void **state) {
    assert_string_equal(quantity(0, "key").text, "0 keys");
    assert_string_equal(quantity(1, "key").text, "1 key");
    assert_string_equal(quantity(UINT64_MAX, "logged write").text, "18446744073709551615 logged writes");
}

int run_text_tests(void) {
    const struct CMUnitTest text[] = {
        cmocka_unit_test(integers_have_one_spelling),       cmocka_unit_test(sizes_take_redis_units),
        cmocka_unit_test(patterns_match_as_in_redis),       cmocka_unit_test(many_stars_are_not_exponential),
        cmocka_unit_test(quoting_is_undone_for_every_byte), cmocka_unit_test(only_one_is_singular),
    };
    return cmocka_run_group_tests(text, NULL, NULL);
}
