#include "server/config/loader.h"

#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "base/input.h"
#include "base/words.h"

#define LARGEST_FILE (16 * MIB)

enum { DEEPEST_INCLUDE = 8, MOST_FILES = 1000 };

struct loader loader_start(struct settings *settings) {
    settings_init(settings);
    return (struct loader){.settings = settings, .files_left = MOST_FILES};
}

void loader_finish(struct loader *loader) {
    if (!loader->saw_appendonly) loader->settings->appendonly = loader->settings->save.count > 0;
}

void loader_deinit(struct loader *loader) {
    buffer_release(&loader->ignored);
}

static bool normalize(struct slice raw, const char *path, struct buffer *text, struct error *error) {
    if (raw.length > LARGEST_FILE) return fail(error, "%s is larger than 16 MB", path);
    if (slice_has_nul(raw))
        return fail(error, "%s is not UTF-8 text; if it is UTF-16, save it as UTF-8", path);
    if (slice_starts_with(raw, SLICE("\xef\xbb\xbf"))) raw = slice_after(raw, 3);
    for (size_t i = 0; i < raw.length; i++) {
        if (raw.data[i] != '\r')
            buffer_append_byte(text, raw.data[i]);
        else if (i + 1 == raw.length || raw.data[i + 1] != '\n')
            buffer_append_byte(text, '\n');
    }
    return !text->failed || fail_memory(error);
}

bool read_config_text(const char *path, struct buffer *text, struct error *error) {
    struct input input =
        input_from_fd(strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC));
    if (input.fd < 0) return fail_errno(error, "cannot open %s", path);
    input_need(&input, LARGEST_FILE + 1);
    errno = input.failure;
    bool read =
        input.failure ? fail_errno(error, "cannot read %s", path) : normalize(input.rest, path, text, error);
    close(input.fd);
    input_deinit(&input);
    return read;
}

static bool include(struct loader *loader, const char *pattern, struct error *error) {
    if (!strpbrk(pattern, "*?[")) return loader_read_file(loader, pattern, error);
    glob_t matches = {0};
    int result = glob(pattern, 0, NULL, &matches);
    bool read = result == 0 || result == GLOB_NOMATCH || fail(error, "cannot list %s", pattern);
    for (size_t i = 0; read && i < matches.gl_pathc; i++)
        read = loader_read_file(loader, matches.gl_pathv[i], error);
    globfree(&matches);
    return read;
}

static void note_ignored(struct loader *loader, struct slice name) {
    struct slice rest = buffer_slice(&loader->ignored);
    for (struct slice seen; (seen = slice_take_word(&rest)).length > 0;)
        if (seen.length == name.length && strncasecmp(seen.data, name.data, name.length) == 0) return;
    buffer_append_byte(&loader->ignored, ' ');
    buffer_append(&loader->ignored, name);
}

/* As in Redis, the first `save` replaces the defaults and later ones add to it. */
static bool add_save_points(struct loader *loader, const struct setting *row, struct slice value,
                            struct error *error) {
    struct buffer all = {0};
    if (loader->saw_save && value.length > 0) setting_format(row, loader->settings, &all);
    buffer_append_byte(&all, ' ');
    buffer_append(&all, value);
    bool parsed =
        all.failed ? fail_memory(error) : setting_parse(row, loader->settings, buffer_slice(&all), error);
    buffer_release(&all);
    loader->saw_save = true;
    return parsed;
}

/* `value` holds the directive's `words` arguments, joined by spaces. */
static bool apply(struct loader *loader, struct slice name, struct buffer *value, size_t words,
                  struct error *error) {
    if (value->failed) return fail_memory(error);
    if (slice_is(name, "include"))
        return words == 1 ? include(loader, buffer_text(value), error)
                          : fail(error, "include takes one path");
    const struct setting *row = setting_find(name);
    if (!row) {
        enum foreign_directive kind = foreign_directive(loader->settings, name, buffer_slice(value), error);
        if (kind == FOREIGN_UNKNOWN)
            return fail(error, "unknown setting %s (see firn-server --help)", word_excerpt(name).text);
        if (kind == FOREIGN_REFUSED) return fail(error, "%.*s is %s", SLICE_ARGS(name, 64), error->text);
        note_ignored(loader, name);
        return true;
    }
    if (words != 1 && !(words > 1 && row->type->takes_many_words) && row->type != &setting_save_points)
        return fail(
            error,
            words == 0 ? "%s needs a value"
            : loader->depth
                ? "%s takes one value: quote it if it has spaces, and put a comment on a line of its own"
                : "%s takes one value; flags start with --, and a configuration file comes before them",
            row->name);
    loader->saw_appendonly |= slice_is(name, "appendonly");
    bool parsed = row->type == &setting_save_points
                      ? add_save_points(loader, row, buffer_slice(value), error)
                      : setting_parse(row, loader->settings, buffer_slice(value), error);
    return parsed || fail(error, "%s: %s", row->name, error->text);
}

static void add_word(struct buffer *value, size_t *words, struct slice word) {
    if ((*words)++ > 0) buffer_append_byte(value, ' ');
    buffer_append(value, word);
}

/* `unescaped` has room for the line. */
static bool read_line(struct loader *loader, struct slice line, char *unescaped, struct error *error) {
    while (line.length > 0 && (line.data[0] == ' ' || line.data[0] == '\t')) line = slice_after(line, 1);
    if (slice_starts_with(line, SLICE("#"))) return true;
    struct slice name, word;
    enum word_result result = word_take(&line, &unescaped, &name);
    if (result == WORD_NONE) return true;

    struct buffer value = {0};
    size_t words = 0;
    while (result == WORD_FOUND && (result = word_take(&line, &unescaped, &word)) == WORD_FOUND)
        add_word(&value, &words, word);
    bool applied = result == WORD_UNBALANCED ? fail(error, "unbalanced quotes")
                                             : apply(loader, name, &value, words, error);
    buffer_release(&value);
    return applied;
}

bool loader_read_text(struct loader *loader, struct slice text, const char *origin, struct error *error) {
    char *unescaped = malloc(text.length + 1);
    bool read = unescaped || fail_memory(error);
    for (size_t number = 1; read && text.length > 0; number++)
        read = read_line(loader, slice_take_until(&text, '\n'), unescaped, error) ||
               fail(error, "%s, line %zu: %s", origin, number, error->text);
    free(unescaped);
    return read;
}

bool loader_read_file(struct loader *loader, const char *path, struct error *error) {
    if (loader->depth == DEEPEST_INCLUDE || loader->files_left == 0)
        return fail(error, "too many includes; does a file include itself?");
    struct buffer text = {0};
    loader->files_left--;
    loader->depth++;
    bool read =
        read_config_text(path, &text, error) && loader_read_text(loader, buffer_slice(&text), path, error);
    loader->depth--;
    buffer_release(&text);
    return read;
}

static bool is_flag(const char *word) {
    return slice_starts_with(slice_of(word), SLICE("--"));
}

bool loader_read_flags(struct loader *loader, char **words, size_t count, struct error *error) {
    for (size_t at = 0; at < count;) {
        if (!is_flag(words[at]))
            return fail(error, "%s is not a flag; a configuration file comes first (see firn-server --help)",
                        word_excerpt(slice_of(words[at])).text);
        struct slice rest = slice_of(words[at++] + 2), name = slice_take_until(&rest, '=');
        if (rest.length > 0)
            return fail(error, "put a space, not =, between --%.*s and its value", SLICE_ARGS(name, 64));
        bool secret = setting_is_secret(name);
        struct buffer value = {0};
        size_t taken = 0;
        for (; at < count && (!is_flag(words[at]) || (secret && taken == 0)); at++) {
            if (taken > 0 && slice_ends_with(slice_of(words[at]), SLICE(".conf"))) break; /* misplaced */
            add_word(&value, &taken, slice_of(words[at]));
            if (secret) memset(words[at], '*', strlen(words[at]));
        }
        bool applied = apply(loader, name, &value, taken, error);
        buffer_release(&value);
        if (!applied) return false;
    }
    return true;
}

bool loader_read_environment(struct loader *loader, struct error *error) {
    const struct setting *row = setting_find(SLICE("requirepass"));
    const char *password = getenv("FIRN_PASSWORD"), *path = getenv("FIRN_PASSWORD_FILE");
    if (!path || !*path)
        return !password || setting_parse(row, loader->settings, slice_of(password), error) ||
               fail(error, "FIRN_PASSWORD: %s", error->text);
    if (password && *password)
        return fail(error, "FIRN_PASSWORD and FIRN_PASSWORD_FILE are both set; choose one");

    struct buffer text = {0};
    bool read = read_config_text(path, &text, error);
    struct slice lines = buffer_slice(&text), first = slice_take_until(&lines, '\n');
    read = read && (first.length > 0 || fail(error, "the first line of %s is empty", path)) &&
           setting_parse(row, loader->settings, first, error);
    buffer_release(&text);
    return read || fail(error, "FIRN_PASSWORD_FILE: %s", error->text);
}
