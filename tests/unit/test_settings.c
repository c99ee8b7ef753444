#include "server/config/loader.h"
#include "tests/unit/unit.h"

static void every_default_parses_and_reads_back(void **state) {
    static struct settings settings, again;
    struct error error;
    settings_init(&settings);
    for (const struct setting *row = setting_rows; row->name; row++) {
        struct buffer text = {0};
        assert_true(setting_parse(row, &settings, slice_of(row->initial), &error));
        setting_format(row, &settings, &text);
        assert_true(setting_parse(row, &again, buffer_slice(&text), &error));
        assert_int_equal(foreign_directive(slice_of(row->name), SLICE(""), &error), FOREIGN_UNKNOWN);
        buffer_release(&text);
    }
    assert_memory_equal(&settings, &again, sizeof settings);
}

static void the_log_follows_save_unless_told(void **state) {
    static const struct {
        const char *text;
        size_t save_points;
        bool appendonly;
    } cases[] = {{"", 3, true},
                 {"save \"\"", 0, false},
                 {"appendonly yes\nsave ''", 0, true},
                 {"save 1 2\nSAVE 3 4 5 6", 3, true},
                 {"save 1 2\nappendonly no", 1, false}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        static struct settings settings;
        struct error error;
        struct loader loader = loader_start(&settings);
        assert_true(loader_read_text(&loader, slice_of(cases[i].text), "test", &error));
        assert_true(loader_finish(&loader, &error));
        assert_int_equal(settings.save.count, cases[i].save_points);
        assert_int_equal(settings.appendonly, cases[i].appendonly);
        loader_deinit(&loader);
    }
}

int run_settings_tests(void) {
    const struct CMUnitTest settings[] = {cmocka_unit_test(every_default_parses_and_reads_back),
                                          cmocka_unit_test(the_log_follows_save_unless_told)};
    return cmocka_run_group_tests(settings, NULL, NULL);
}
