/* The input is read as CSV and as JSON Lines, in whatever encoding it seems to have. */
#include "tests/fuzz/fuzz.h"
#include "tools/text/json_writer.h"
#include "tools/text/rows.h"

static bool write_as_json(void *context, unsigned db, const struct entry *entry, struct error *error) {
    (void)context;
    (void)error;
    struct buffer line = {0};
    json_append_entry(&line, db, entry);
    REQUIRE(is_utf8(buffer_slice(&line)));
    buffer_release(&line);
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct options options = {.db = -1,
                              .ragged = size % 2,
                              .ttl_column = size % 5 ? NULL : "3",
                              .encoding = size % 3 ? NULL : "bytes"};
    for (int as_json = 0; as_json < 2; as_json++) {
        struct input input = input_from_memory((struct slice){(const char *)data, size});
        struct text text;
        struct error error;
        REQUIRE(text_open(&text, &input, options.encoding, &error));
        struct rows rows = {
            .options = &options, .text = &text, .now_ms = 1700000000000, .sink = {write_as_json, NULL}};
        if (as_json)
            read_json_lines(&rows, &error);
        else
            read_table(&rows, 0, &error);
        text_close(&text);
    }
    return 0;
}
