#include "server/execute/access/definitions.h"

#include "common/words.h"
#include "server/config/loader.h"
#include "server/config/user_lines.h"

/* Loading. */

struct loading {
    struct users *users;
    struct rule_context context;
    struct buffer file;      /* of the last line */
    struct users seen_there; /* only their names matter */
};

/* A later file, or a flag, may define a user again. Twice in one is a mistake. */
static bool check_is_new(struct loading *loading, const struct user_line *line, struct error *error) {
    if (!slice_equals(line->file, buffer_slice(&loading->file))) {
        users_release(&loading->seen_there);
        buffer_rewind(&loading->file, 0);
        buffer_append(&loading->file, line->file);
    }
    if (users_find(&loading->seen_there, line->name))
        return fail(error, "Duplicate user %s found. A user can only be defined once",
                    word_excerpt(line->name).text);
    bool is_noted = !loading->file.failed && users_put(&loading->seen_there, line->name, &(struct rules){0});
    return is_noted || fail_memory(error);
}

/* Only a rule about commands is shown, since any other may be a password. */
static bool fail_for_rule(const struct user_line *line, struct rule_fault fault, struct error *error) {
    struct slice rule = line->rules[fault.at];
    if (slice_is(rule, "#")) return fail(error, "put a comment on a line of its own");
    if (slice_starts_with(rule, SLICE("+")) || slice_starts_with(rule, SLICE("-")))
        return fail(error, "Error in applying operation '%.*s': %s", SLICE_ARGS(rule, 128), fault.reason);
    return fail(error, "%s (word %zu after the name)", fault.reason, fault.at + 1);
}

static bool define(struct loading *loading, const struct user_line *line, struct error *error) {
    const char *name_fault = user_name_fault(line->name);
    if (name_fault) return fail(error, "%s", name_fault);
    if (!check_is_new(loading, line, error)) return false;
    struct rules rules = rules_for_new_user(loading->context.settings);
    struct rule_fault fault = rules_change(&rules, loading->context, line->rules, line->rule_count);
    if (!fault.reason) return users_put(loading->users, line->name, &rules) || fail_memory(error);
    rules_release(&rules);
    return fail_for_rule(line, fault, error);
}

static bool load_line(void *loading, const struct user_line *line, struct error *error) {
    return define(loading, line, error) || fail(error, "%.*s: %s", SLICE_ARGS(line->place, 400), error->text);
}

static bool load_lines(struct users *users, struct rule_context context, struct slice lines,
                       struct error *error) {
    struct loading loading = {users, context};
    bool loaded = user_lines_visit(lines, load_line, &loading, error);
    buffer_release(&loading.file);
    users_release(&loading.seen_there);
    return loaded;
}

static bool load_aclfile(struct users *users, struct rule_context context, struct error *error) {
    struct buffer lines = {0};
    bool loaded = user_lines_read_aclfile(&lines, context.settings->aclfile, error) &&
                  load_lines(users, context, buffer_slice(&lines), error);
    buffer_release(&lines);
    return loaded;
}

/* Redis lets nopass undo requirepass, which opens a server that seems closed. */
static bool complete_default_user(struct users *users, const struct settings *settings, struct error *error) {
    struct user *user = users_find(users, SLICE(DEFAULT_USER));
    if (!user) {
        struct rules rules = rules_for_default_user();
        user = users_put(users, SLICE(DEFAULT_USER), &rules);
    }
    if (!user) return fail_memory(error);
    if (!settings->requirepass[0] || !user->rules.takes_any_password) return true;
    return rules_set_password(&user->rules, slice_of(settings->requirepass)) || fail_memory(error);
}

bool definitions_load(struct users *users, struct rule_context context, struct error *error) {
    const struct settings *settings = context.settings;
    if (settings->aclfile[0] && settings->user_lines.length > 0)
        return fail(error, "users are defined both by aclfile and by user lines; choose one");
    bool loaded = settings->aclfile[0] ? load_aclfile(users, context, error)
                                       : load_lines(users, context, settings->user_lines, error);
    return loaded && complete_default_user(users, settings, error);
}

/* Saving. */

bool definitions_save_aclfile(const struct users *users, struct rule_context context, struct error *error) {
    struct buffer text = {0};
    for (size_t i = 0; i < users_count(users); i++) {
        buffer_append(&text, SLICE("user "));
        user_describe(users_at(users, i), context.registry, &text);
        buffer_append_byte(&text, '\n');
    }
    bool saved = text.failed ? fail_memory(error)
                             : write_config_text(context.settings->aclfile, buffer_slice(&text), error);
    buffer_release(&text);
    return saved;
}

static void describe_implied_default(struct rule_context context, struct buffer *out) {
    struct user user = {rules_for_default_user(), .name = SLICE(DEFAULT_USER)};
    if (!rules_set_password(&user.rules, slice_of(context.settings->requirepass))) out->failed = true;
    user_describe(&user, context.registry, out);
    rules_release(&user.rules);
}

bool definitions_list(const struct users *users, struct rule_context context, struct buffer *lines) {
    struct buffer implied = {0}, text = {0};
    describe_implied_default(context, &implied);
    for (size_t i = 0; i < users_count(users) && !text.failed; i++) {
        buffer_rewind(&text, 0);
        user_describe(users_at(users, i), context.registry, &text);
        if (!slice_equals(buffer_slice(&text), buffer_slice(&implied)))
            user_lines_add(lines, "", "", buffer_slice(&text));
    }
    bool listed = !implied.failed && !text.failed && !lines->failed;
    buffer_release(&implied);
    buffer_release(&text);
    return listed;
}
