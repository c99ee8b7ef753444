#include "server/config/loader.h"

#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/input.h"
#include "common/words.h"
#include "server/config/user_lines.h"

enum { DEEPEST_INCLUDE = 8, MOST_FILES = 1000, MOST_PROBLEM_BYTES = 64 * KIB };

struct loader loader_start(struct settings *settings) {
    settings_init(settings);
    return (struct loader){.settings = settings, .files_left = MOST_FILES};
}

/* Moves the last problem into the error. */
bool loader_finish(struct loader *loader, struct error *error) {
    struct buffer *problems = &loader->problems;
    if (!loader->saw_appendonly) loader->settings->appendonly = loader->settings->save.count > 0;
    loader->settings->user_lines = buffer_slice(&loader->users);
    if (problems->length == 0) return (!problems->failed && !loader->users.failed) || fail_memory(error);
    const char *end_before = memrchr(problems->data, '\n', problems->length - 1);
    size_t start = end_before ? (size_t)(end_before + 1 - problems->data) : 0;
    error_set(error, 0, "%.*s", (int)(problems->length - 1 - start), problems->data + start);
    problems->length = start;
    return false;
}

void loader_deinit(struct loader *loader) {
    buffer_release(&loader->ignored);
    buffer_release(&loader->problems);
    buffer_release(&loader->users);
}

static bool normalize(struct slice raw, const char *path, struct buffer *text, struct error *error) {
    if (raw.length > LARGEST_CONFIG_FILE) return fail(error, "%s is larger than 16 MB", path);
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
    input_need(&input, LARGEST_CONFIG_FILE + 1);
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
        if (slice_equals_in_any_case(seen, name)) return;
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

/* A directive's name, and its arguments joined by spaces. */
struct directive {
    struct slice name;
    struct buffer value;
    struct buffer user_words; /* for `user`, whose passwords may have spaces: the same as in user_lines.h */
    size_t words;
};

static void directive_release(struct directive *directive) {
    buffer_release(&directive->value);
    buffer_release(&directive->user_words);
}

static void add_word(struct directive *directive, struct slice word) {
    if (slice_is(directive->name, "user")) user_lines_add_word(&directive->user_words, word);
    if (directive->words++ > 0) buffer_append_byte(&directive->value, ' ');
    buffer_append(&directive->value, word);
}

/* Adds the words of `text`, by the rules for quotes. */
static bool add_words(struct directive *directive, struct slice text, struct error *error) {
    char *unescaped = malloc(text.length + 1), *out = unescaped;
    if (!unescaped) return fail_memory(error);
    struct slice word;
    enum word_result result;
    while ((result = word_take(&text, &out, &word)) == WORD_FOUND) add_word(directive, word);
    free(unescaped);
    return result != WORD_UNBALANCED || fail(error, "unbalanced quotes");
}

/* As in Redis, a list that comes as one word is split again, so '""' is an empty one. */
static bool split_again(struct directive *directive, struct error *error) {
    struct directive whole = *directive;
    *directive = (struct directive){.name = directive->name};
    bool split = add_words(directive, buffer_slice(&whole.value), error);
    directive_release(&whole);
    return split && (!directive->value.failed || fail_memory(error));
}

static bool add_rename(struct renames *renames, const struct directive *directive, struct error *error) {
    struct slice to = buffer_slice(&directive->value), from = slice_take_until(&to, ' ');
    if (directive->words != 2) return fail(error, "rename-command takes a command and its new name, or \"\"");
    if (renames->count == COUNT_OF(renames->list))
        return fail(error, "at most %zu commands can be renamed", COUNT_OF(renames->list));
    struct rename *rename = &renames->list[renames->count];
    if (from.length >= sizeof rename->from || to.length >= sizeof rename->to || slice_has_nul(to))
        return fail(error, "rename-command takes a new name of up to %zu bytes, with no NUL",
                    sizeof rename->to - 1);
    store_bytes(rename->from, from.data, from.length);
    store_bytes(rename->to, to.data, to.length);
    renames->count++;
    return true;
}

/* Shows no more than could be a name, since the rest may be a password, as in requirepass=hunter2. */
static bool fail_unknown(const struct loader *loader, struct slice name, struct error *error) {
    if (loader->lacks_secret) return fail(error, "unknown setting; does it belong on the line before?");
    struct slice lead = {name.data, 0};
    while (lead.length < name.length && name.data[lead.length] != '=' && name.data[lead.length] != ':')
        lead.length++;
    if (lead.length < name.length)
        return fail(error, "put a space, not %c, between %s and its value", name.data[lead.length],
                    word_excerpt(lead).text);
    return fail(error, "unknown setting %s (see firn-server --help)", word_excerpt(name).text);
}

static bool apply_foreign(struct loader *loader, const struct directive *directive, struct error *error) {
    struct slice name = directive->name;
    enum foreign_directive kind = foreign_directive(name, buffer_slice(&directive->value), error);
    if (kind == FOREIGN_UNKNOWN) return fail_unknown(loader, name, error);
    if (kind == FOREIGN_REFUSED) return fail(error, "%.*s is %s", SLICE_ARGS(name, 64), error->text);
    note_ignored(loader, name);
    return true;
}

/* Such a line is passed over, so that it cannot outlive a change of requirepass. But after another definition
 * it is needed, to undo that. */
static bool is_needless_user(const struct loader *loader, const struct directive *directive) {
    return user_line_restates_default(buffer_slice(&directive->value), loader->settings->requirepass) &&
           !user_lines_have(buffer_slice(&loader->users), SLICE("default"));
}

/* The rules are checked later, against the commands. */
static bool add_user(struct loader *loader, struct directive *directive, struct error *error) {
    if (directive->words == 1 && !split_again(directive, error)) return false;
    if (directive->words == 0) return fail(error, "user needs a name, and then its rules");
    if (directive->user_words.failed || loader->users.failed) return fail_memory(error);
    if (is_needless_user(loader, directive)) {
        bool has_hash = !user_line_restates_default(buffer_slice(&directive->value), "");
        if (loader->depth > 0) loader->skipped_included_user = true;
        if (loader->depth == 0 && has_hash) loader->skipped_outer_hash = true;
        return true;
    }
    struct error place = {"--user"};
    if (loader->file) error_set(&place, 0, "%s, line %zu", loader->file, loader->line);
    user_lines_begin(&loader->users, place.text, loader->file ? loader->file : "");
    buffer_append(&loader->users, buffer_slice(&directive->user_words));
    user_lines_end(&loader->users);
    return true;
}

static bool check_word_count(const struct loader *loader, const struct setting *row, size_t words,
                             struct error *error) {
    if (words == 1 || row->type == &setting_save_points) return true;
    if (words == 0) return fail(error, "%s needs a value", row->name);
    if (row->type->takes_many_words) return true;
    if (loader->depth == 0)
        return fail(error,
                    "%s takes one value; flags start with --, and a configuration file comes before them",
                    row->name);
    return fail(error,
                "%s takes one value: quote it if it has spaces, and put a comment on a line of its own",
                row->name);
}

static bool apply(struct loader *loader, struct directive *directive, struct error *error) {
    struct slice name = directive->name;
    if (directive->value.failed) return fail_memory(error);
    if (slice_is(name, "include"))
        return directive->words == 1 ? include(loader, buffer_text(&directive->value), error)
                                     : fail(error, "include takes one path");
    if (slice_is(name, "rename-command")) return add_rename(&loader->settings->renames, directive, error);
    if (slice_is(name, "user")) return add_user(loader, directive, error);
    const struct setting *row = setting_find(name);
    if (!row) return apply_foreign(loader, directive, error);
    if (!check_word_count(loader, row, directive->words, error)) return false;
    if (row->type->takes_many_words && directive->words == 1 && !split_again(directive, error)) return false;

    struct slice value = buffer_slice(&directive->value);
    loader->saw_appendonly |= slice_is(name, "appendonly");
    bool parsed = row->type == &setting_save_points ? add_save_points(loader, row, value, error)
                                                    : setting_parse(row, loader->settings, value, error);
    return parsed || fail(error, "%s: %s", row->name, error->text);
}

/* `unescaped` has room for the line. */
static bool read_line(struct loader *loader, struct slice line, char *unescaped, struct error *error) {
    while (line.length > 0 && (line.data[0] == ' ' || line.data[0] == '\t')) line = slice_after(line, 1);
    if (slice_starts_with(line, SLICE("#"))) return true;
    struct directive directive = {0};
    enum word_result result = word_take(&line, &unescaped, &directive.name);
    if (result != WORD_FOUND) return result == WORD_NONE || fail(error, "unbalanced quotes");
    bool applied = add_words(&directive, line, error) && apply(loader, &directive, error);
    loader->lacks_secret = directive.words == 0 && setting_is_secret(directive.name);
    directive_release(&directive);
    return applied;
}

bool loader_read_text(struct loader *loader, struct slice text, const char *origin, struct error *error) {
    char *unescaped = malloc(text.length + 1);
    if (!unescaped) return fail_memory(error);
    for (size_t number = 1; text.length > 0 && loader->problems.length < MOST_PROBLEM_BYTES; number++) {
        loader->file = origin;
        loader->line = number;
        if (read_line(loader, slice_take_until(&text, '\n'), unescaped, error)) continue;
        error_set(error, 0, "%s, line %zu: %s", origin, number, error->text);
        buffer_printf(&loader->problems, "%s\n", error->text);
    }
    loader->file = NULL;
    free(unescaped);
    return true;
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

/* A user's password or pattern may end as a file's name does. */
static bool is_misplaced_file(const struct directive *directive, const char *word) {
    bool is_rule = slice_is(directive->name, "user") && strspn(word, "><~%&") > 0;
    return !is_rule && slice_ends_with(slice_of(word), SLICE(".conf"));
}

static void blot_out(char *text) {
    memset(text, '*', strlen(text));
}

/* Reads one flag and its values, and advances *at past them. */
static bool read_flag(char **words, size_t count, size_t *at, struct directive *directive,
                      struct error *error) {
    char *flag = words[(*at)++] + 2, *rest = flag + strcspn(flag, "= \t");
    directive->name = (struct slice){flag, (size_t)(rest - flag)};
    if (*rest == '=')
        return fail(error, "put a space, not =, between --%.*s and its value",
                    SLICE_ARGS(directive->name, 64));
    bool secret = setting_is_secret(directive->name);
    if (!secret && strstr(rest, " --")) /* or its values would be repeated in an error */
        return fail(error, "give the flag after --%.*s as an argument of its own",
                    SLICE_ARGS(directive->name, 64));
    if (!add_words(directive, slice_of(rest), error))
        return fail(error, "--%.*s: %s", SLICE_ARGS(directive->name, 64), error->text);
    if (secret && *rest) blot_out(rest + 1);
    for (; *at < count; ++*at) {
        char *word = words[*at];
        bool is_first = directive->words == 0;
        if (is_flag(word) && !(secret && is_first)) break; /* a password may look like a flag */
        if (!is_first && is_misplaced_file(directive, word)) break;
        add_word(directive, slice_of(word));
        if (secret) blot_out(word);
    }
    return true;
}

bool loader_read_flags(struct loader *loader, char **words, size_t count, struct error *error) {
    for (size_t at = 0; at < count;) {
        if (!is_flag(words[at]))
            return fail(error, "%s is not a flag; a configuration file comes first (see firn-server --help)",
                        word_excerpt(slice_of(words[at])).text);
        struct directive directive = {0};
        bool applied = read_flag(words, count, &at, &directive, error) && apply(loader, &directive, error);
        directive_release(&directive);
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
