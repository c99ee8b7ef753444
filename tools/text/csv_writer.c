#include "tools/text/csv_writer.h"

static bool is_one_of(char c, const char *set) {
    return c != '\0' && strchr(set, c);
}

bool csv_append_cell(struct buffer *out, struct slice cell, bool as_text) {
    bool defused = as_text && cell.length > 0 && is_one_of(cell.data[0], "=+-@\t\r"),
         quoted = cell.length == 0;
    for (size_t i = 0; i < cell.length && !quoted; i++) quoted = is_one_of(cell.data[i], ",;\t\"\r\n");
    if (quoted) buffer_append_byte(out, '"');
    if (defused) buffer_append_byte(out, '\'');
    for (size_t i = 0; i < cell.length; i++) {
        if (cell.data[i] == '"') buffer_append_byte(out, '"');
        buffer_append_byte(out, cell.data[i]);
    }
    if (quoted) buffer_append_byte(out, '"');
    return defused;
}
