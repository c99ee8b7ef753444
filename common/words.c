#include "common/words.h"

#include "common/number.h"

static const char escape_letters[] = {'n', 'r', 't', 'b', 'a'};
static const char escaped_bytes[] = {'\n', '\r', '\t', '\b', '\a'};

static bool is_space(char c) {
    return c == ' ' || (c >= '\t' && c <= '\r');
}

/* *at is just past a backslash inside double quotes, and before `end`. */
static char take_escape(const char **at, const char *end) {
    const char *p = *at;
    if (end - p >= 3 && p[0] == 'x' && hex_digit_value(p[1]) >= 0 && hex_digit_value(p[2]) >= 0) {
        *at += 3;
        return (char)(hex_digit_value(p[1]) * 16 + hex_digit_value(p[2]));
    }
    *at += 1;
    const char *letter = memchr(escape_letters, *p, sizeof escape_letters);
    return *(letter ? &escaped_bytes[letter - escape_letters] : p);
}

/* *at is on the opening quote. The closing one must end the word. */
static bool take_quoted(const char **at, const char *end, char **out) {
    char quote = *(*at)++;
    while (*at < end) {
        char c = *(*at)++;
        if (c == quote) return *at == end || is_space(**at);
        if (c == '\\' && *at < end) {
            if (quote == '"')
                c = take_escape(at, end);
            else if (**at == '\'')
                c = *(*at)++;
        }
        *(*out)++ = c;
    }
    return false;
}

enum word_result word_take(struct slice *line, char **out, struct slice *word) {
    const char *at = line->data, *end = at + line->length, *start = *out;
    while (at < end && is_space(*at)) at++;
    if (at == end) return WORD_NONE;
    while (at < end && *at != ' ' && *at != '\t' && *at != '\r' && *at != '\n') {
        if (*at == '"' || *at == '\'') {
            if (!take_quoted(&at, end, out)) return WORD_UNBALANCED;
            break;
        }
        *(*out)++ = *at++;
    }
    *word = (struct slice){start, (size_t)(*out - start)};
    *line = (struct slice){at, (size_t)(end - at)};
    return WORD_FOUND;
}

bool text_is_one_word(struct slice text) {
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] == '\0' || strchr(" \t\n\v\f\r", text.data[i])) return false;
    return true;
}

enum { LONGEST_ESCAPE = 4 };

static char *store_quoted(char *to, struct slice bytes) {
    *to++ = '"';
    for (size_t i = 0; i < bytes.length; i++) {
        unsigned char c = (unsigned char)bytes.data[i];
        if (c >= ' ' && c <= '~') {
            if (c == '"' || c == '\\') *to++ = '\\';
            *to++ = (char)c;
            continue;
        }
        const char *named = memchr(escaped_bytes, c, sizeof escaped_bytes);
        *to++ = '\\';
        if (named) {
            *to++ = escape_letters[named - escaped_bytes];
        } else {
            *to++ = 'x';
            *to++ = "0123456789abcdef"[c >> 4];
            *to++ = "0123456789abcdef"[c & 15];
        }
    }
    *to++ = '"';
    return to;
}

void word_append_quoted(struct buffer *out, struct slice bytes) {
    if (buffer_reserve(out, bytes.length * LONGEST_ESCAPE + 2))
        buffer_extend_to(out, store_quoted(buffer_end(out), bytes));
}

struct excerpt word_excerpt(struct slice bytes) {
    struct excerpt excerpt = {{0}};
    size_t shown = MIN(bytes.length, (sizeof excerpt.text - sizeof "\"\"...") / LONGEST_ESCAPE);
    char *end = store_quoted(excerpt.text, (struct slice){bytes.data, shown});
    if (shown < bytes.length) store_bytes(end, "...", 3);
    return excerpt;
}
