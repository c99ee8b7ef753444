/* The input is a pattern, a line end and a text. */
#include "common/buffer.h"
#include "common/glob.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice text = {(const char *)data, size}, pattern = slice_take_until(&text, '\n');
    struct buffer starred = {0}, escaped = {0};
    buffer_append_byte(&starred, '*');
    buffer_append(&starred, pattern);
    REQUIRE(!glob_matches(pattern, text) || glob_matches(buffer_slice(&starred), text));
    for (size_t i = 0; i < text.length; i++)
        buffer_append(&escaped, (struct slice){(char[]){'\\', text.data[i]}, 2});
    REQUIRE(glob_matches(buffer_slice(&escaped), text));
    buffer_release(&starred);
    buffer_release(&escaped);
    return 0;
}
