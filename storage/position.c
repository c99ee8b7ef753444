#include "storage/position.h"

#include "common/bytes.h"
#include "common/number.h"

struct history_text history_text(const struct history *history) {
    struct history_text out = {""};
    format_hex(out.text, history->bytes, HISTORY_BYTES);
    return out;
}

bool history_parse(struct slice text, struct history *history) {
    if (text.length != 2 * sizeof history->bytes) return false;
    for (size_t i = 0; i < HISTORY_BYTES; i++) {
        int high = hex_digit_value(text.data[2 * i]), low = hex_digit_value(text.data[2 * i + 1]);
        if (high < 0 || low < 0) return false;
        history->bytes[i] = (char)(high << 4 | low);
    }
    return true;
}

char *store_position(char *to, const struct position *position) {
    return store_le(store_bytes(to, position->history.bytes, HISTORY_BYTES), position->offset, 8);
}

struct position take_position(const char **from) {
    struct position position;
    memcpy(position.history.bytes, *from, HISTORY_BYTES);
    *from += HISTORY_BYTES;
    position.offset = take_le(from, 8);
    return position;
}
