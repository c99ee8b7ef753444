#include "server/config/user_lines.h"

#include <assert.h>
#include <stdlib.h>

#include "common/words.h"
#include "server/config/loader.h"
#include "server/config/password.h"

enum { WORDS_BEFORE_RULES = 3 };

void user_lines_add_word(struct buffer *lines, struct slice word) {
    word_append_quoted(lines, word);
    buffer_append_byte(lines, ' ');
}

void user_lines_begin(struct buffer *lines, const char *place, const char *file) {
    user_lines_add_word(lines, slice_of(place));
    user_lines_add_word(lines, slice_of(file));
}

void user_lines_end(struct buffer *lines) {
    buffer_append_byte(lines, '\n');
}

void user_lines_add(struct buffer *lines, const char *place, const char *file, struct slice words) {
    user_lines_begin(lines, place, file);
    for (struct slice word; (word = slice_take_word(&words)).length > 0;) user_lines_add_word(lines, word);
    user_lines_end(lines);
}

/* `unescaped` has room for the text. */
static bool visit_line(struct slice text, char *unescaped, user_line_visitor *visit, void *context,
                       struct error *error) {
    struct buffer list = {0};
    for (struct slice word; word_take(&text, &unescaped, &word) == WORD_FOUND;)
        buffer_append(&list, (struct slice){(const char *)&word, sizeof word});
    const struct slice *words = (const void *)list.data;
    size_t count = list.length / sizeof *words;
    bool visited = !list.failed || fail_memory(error);
    if (visited) {
        assert(count >= WORDS_BEFORE_RULES);
        struct user_line line = {words[0], words[1], words[2], words + WORDS_BEFORE_RULES,
                                 count - WORDS_BEFORE_RULES};
        visited = visit(context, &line, error);
    }
    buffer_release(&list);
    return visited;
}

bool user_lines_visit(struct slice lines, user_line_visitor *visit, void *context, struct error *error) {
    char *unescaped = malloc(lines.length + 1);
    bool visited = unescaped || fail_memory(error);
    while (visited && lines.length > 0)
        visited = visit_line(slice_take_until(&lines, '\n'), unescaped, visit, context, error);
    free(unescaped);
    return visited;
}

struct name_search {
    struct slice name;
    bool is_found;
};

static bool look_for_name(void *context, const struct user_line *line, struct error *error) {
    (void)error;
    struct name_search *search = context;
    if (slice_equals(line->name, search->name)) search->is_found = true;
    return true;
}

bool user_lines_have(struct slice lines, struct slice name) {
    struct name_search search = {name};
    struct error unused;
    user_lines_visit(lines, look_for_name, &search, &unused);
    return search.is_found;
}

static bool is_hash_of(struct slice word, const char *text) {
    struct password given, expected;
    return text[0] && slice_starts_with(word, SLICE("#")) &&
           password_from_hex(&given, slice_after(word, 1)) && password_from_text(&expected, slice_of(text)) &&
           password_equals(&given, &expected);
}

bool user_line_restates_default(struct slice rules, const char *password) {
    if (!slice_equals(slice_take_word(&rules), SLICE("default")) || !slice_is(slice_take_word(&rules), "on"))
        return false;
    size_t credentials = 0;
    for (struct slice word; rules.length > 0 && rules.data[0] != '~';) {
        word = slice_take_word(&rules);
        if (slice_is(word, "sanitize-payload")) continue;
        if (!slice_is(word, "nopass") && !is_hash_of(word, password)) return false;
        credentials++;
    }
    /* Redis 6.0 has no rules for channels. */
    return credentials == 1 && (slice_is(rules, "~* &* +@all") || slice_is(rules, "~* +@all"));
}

/* An aclfile has no quoting, so a pattern may hold quotes. */
static bool read_acl_line(struct buffer *lines, struct slice line, const char *path, size_t number,
                          struct error *error) {
    struct slice keyword = slice_take_word(&line), after_keyword = line;
    if (keyword.length == 0 || keyword.data[0] == '#') return true;
    struct error place;
    error_set(&place, 0, "%s:%zu", path, number);
    if (!slice_is(keyword, "user") || slice_take_word(&line).length == 0)
        return fail(error, "%s should start with user keyword followed by the username", place.text);
    user_lines_add(lines, place.text, path, after_keyword);
    return true;
}

bool user_lines_read_aclfile(struct buffer *lines, const char *path, struct error *error) {
    struct buffer text = {0};
    bool read =
        read_config_text(path, &text, error) ||
        fail(error, "aclfile: %s%s", error->text, path[0] == '/' ? "" : " (the path starts from 'dir')");
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] == '\t') text.data[i] = ' ';
    struct slice rest = buffer_slice(&text);
    for (size_t number = 1; read && rest.length > 0; number++)
        read = read_acl_line(lines, slice_take_until(&rest, '\n'), path, number, error);
    buffer_release(&text);
    return read && (!lines->failed || fail_memory(error));
}

static void format_word(struct buffer *out, struct slice word) {
    bool is_plain = true;
    for (size_t i = 0; i < word.length; i++)
        if (word.data[i] <= ' ' || word.data[i] > '~' || strchr("\"'", word.data[i])) is_plain = false;
    buffer_append_byte(out, ' ');
    if (is_plain)
        buffer_append(out, word);
    else
        word_append_quoted(out, word);
}

static bool format_line(void *context, const struct user_line *line, struct error *error) {
    struct buffer *out = context;
    buffer_append(out, SLICE("user"));
    format_word(out, line->name);
    for (size_t i = 0; i < line->rule_count; i++) format_word(out, line->rules[i]);
    buffer_append_byte(out, '\n');
    return !out->failed || fail_memory(error);
}

bool user_lines_format(struct slice lines, struct buffer *out, struct error *error) {
    return user_lines_visit(lines, format_line, out, error);
}
