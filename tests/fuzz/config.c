/* The input is a configuration file. Whatever it sets must read back as the same. */
#include "server/config/loader.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static struct settings settings, again;
    struct error error;
    struct loader loader = loader_start(&settings);
    loader.files_left = 0; /* so `include` opens nothing */
    loader_read_text(&loader, (struct slice){(const char *)data, size}, "fuzz", &error);
    loader_finish(&loader, &error);
    loader_deinit(&loader);
    again.renames = settings.renames; /* which no row reads back */
    again.user_lines = settings.user_lines;
    for (const struct setting *row = setting_rows; row->name; row++) {
        struct buffer text = {0};
        setting_format(row, &settings, &text);
        REQUIRE(setting_parse(row, &again, buffer_slice(&text), &error));
        buffer_release(&text);
    }
    REQUIRE(memcmp((const char *)&settings, (const char *)&again, sizeof settings) == 0);
    return 0;
}
