#include "tools/text/csv_writer.h"

#include "tools/text/text.h"

static bool is_one_of(char c, const char *set) {
    return c != '\0' && strchr(set, c);
}

/* A negative number is only a number. +15551234 is not, since a spreadsheet would drop its sign. */
static bool would_be_run(struct slice cell) {
    if (cell.length == 0) return false;
    return cell.data[0] == '-' ? !is_decimal(cell) : is_one_of(cell.data[0], "=+@\t\r");
}

bool csv_append_cell(struct buffer *out, struct slice cell, bool as_text) {
    bool defused = as_text && would_be_run(cell), quoted = cell.length == 0;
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
