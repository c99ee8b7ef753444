#include "server/execute/access/rules.h"

#include "common/words.h"

#define BAD_SYNTAX "Syntax error"
#define NO_MEMORY "There is not enough memory"
#define TOO_MANY "A user can have at most 10000 rules, and 1 MB of patterns"
#define AFTER_STAR(kind, things) \
    "Adding a pattern after the * pattern (or the 'all" kind "' flag) is not valid and does not have any " \
    "effect. Try 'reset" kind "' to start with an empty list of " things

#define MOST_PATTERN_BYTES (1 * MIB)

enum {
    ALL_RIGHTS = RIGHT_TO_READ | RIGHT_TO_WRITE,
    UNCOUNTED_WORDS = 8, /* that a description can have beside its passwords, patterns and commands */
};

struct rules rules_for_new_user(const struct settings *settings) {
    return (struct rules){.channels.allows_all = settings->acl_pubsub_default == NEW_USERS_GET_ALL_CHANNELS};
}

struct rules rules_for_default_user(void) {
    struct rules rules = {.is_unrestricted = true,
                          .is_enabled = true,
                          .takes_any_password = true,
                          .keys.allows_all = true,
                          .channels.allows_all = true};
    command_rules_reset(&rules.commands, true);
    return rules;
}

static struct buffer copy_of(const struct buffer *buffer) {
    struct buffer copy = {0};
    if (buffer->length > 0) buffer_append(&copy, buffer_slice(buffer));
    return copy;
}

static bool lacks_memory(const struct rules *rules) {
    return rules->passwords.failed || rules->keys.list.failed || rules->channels.list.failed ||
           rules->commands.list.failed;
}

bool rules_copy(struct rules *copy, const struct rules *rules) {
    *copy = *rules;
    copy->passwords = copy_of(&rules->passwords);
    copy->keys.list = copy_of(&rules->keys.list);
    copy->channels.list = copy_of(&rules->channels.list);
    copy->commands.list = copy_of(&rules->commands.list);
    return !lacks_memory(copy);
}

void rules_release(struct rules *rules) {
    buffer_release(&rules->passwords);
    buffer_release(&rules->keys.list);
    buffer_release(&rules->channels.list);
    buffer_release(&rules->commands.list);
    *rules = (struct rules){0};
}

/* Passwords. */

/* The count if it is not there. It takes as long wherever it is. */
static size_t find_password(const struct rules *rules, const struct password *password) {
    size_t count = rules_count_passwords(rules), found = count;
    for (size_t i = 0; i < count; i++)
        if (password_equals(rules_password_at(rules, i), password)) found = i;
    return found;
}

bool rules_accept(const struct rules *rules, const struct password *attempt) {
    bool is_known = find_password(rules, attempt) < rules_count_passwords(rules);
    return rules->is_enabled && (is_known || rules->takes_any_password);
}

static void reset_passwords(struct rules *rules, bool takes_any) {
    buffer_release(&rules->passwords);
    rules->takes_any_password = takes_any;
}

static void add_password(struct rules *rules, const struct password *password) {
    rules->takes_any_password = false;
    if (find_password(rules, password) == rules_count_passwords(rules))
        buffer_append(&rules->passwords, (struct slice){(const char *)password, sizeof *password});
}

static const char *remove_password(struct rules *rules, const struct password *password) {
    size_t at = find_password(rules, password), count = rules_count_passwords(rules);
    if (at == count) return "The password you are trying to remove from the user does not exist";
    char *gap = rules->passwords.data + at * sizeof *password;
    memmove(gap, gap + sizeof *password, (count - at - 1) * sizeof *password);
    rules->passwords.length -= sizeof *password;
    return NULL;
}

bool rules_set_password(struct rules *rules, struct slice text) {
    struct password password;
    reset_passwords(rules, text.length == 0);
    if (text.length == 0) return true;
    if (password_from_text(&password, text)) add_password(rules, &password);
    return rules_count_passwords(rules) > 0;
}

/* Each of these applies one rule, and returns what is wrong with it, or NULL. */

static const char *change_passwords(struct rules *rules, char sigil, struct slice text) {
    struct password password;
    bool is_hashed = sigil == '#' || sigil == '!';
    if (is_hashed && !password_from_hex(&password, text))
        return "The password hash must be exactly 64 characters and contain only lowercase hexadecimal "
               "characters";
    if (!is_hashed && !password_from_text(&password, text)) return NO_MEMORY;
    if (sigil == '<' || sigil == '!') return remove_password(rules, &password);
    add_password(rules, &password);
    return NULL;
}

static const char *add_pattern(struct patterns *patterns, struct slice pattern, unsigned rights) {
    if (patterns->list.length + pattern.length > MOST_PATTERN_BYTES) return TOO_MANY;
    if (!text_is_one_word(pattern)) return BAD_SYNTAX;
    patterns_add(patterns, pattern, rights);
    return NULL;
}

/* 0 unless they are R, W or both. */
static unsigned rights_named(struct slice letters) {
    if (slice_is(letters, "r")) return RIGHT_TO_READ;
    if (slice_is(letters, "w")) return RIGHT_TO_WRITE;
    return slice_is(letters, "rw") || slice_is(letters, "wr") ? ALL_RIGHTS : 0;
}

static const char *add_key_pattern(struct rules *rules, struct slice rule) {
    if (rules->keys.allows_all) return AFTER_STAR("keys", "patterns");
    struct slice pattern = rule, lead = slice_take_until(&pattern, '~');
    unsigned rights = lead.length == 0 ? ALL_RIGHTS : rights_named(slice_after(lead, 1));
    if (rights == 0 || lead.length == rule.length) return BAD_SYNTAX;
    return add_pattern(&rules->keys, pattern, rights);
}

static const char *add_channel_pattern(struct rules *rules, struct slice pattern) {
    if (rules->channels.allows_all) return AFTER_STAR("channels", "channels");
    return add_pattern(&rules->channels, pattern, ALL_RIGHTS);
}

/* False if it is no keyword. */
static bool apply_keyword(struct rules *rules, const struct settings *settings, struct slice word) {
    if (slice_is(word, "on") || slice_is(word, "off")) {
        rules->is_enabled = slice_is(word, "on");
    } else if (slice_is(word, "nopass") || slice_is(word, "resetpass")) {
        reset_passwords(rules, slice_is(word, "nopass"));
    } else if (slice_is(word, "allkeys") || slice_is(word, "~*") || slice_is(word, "resetkeys")) {
        patterns_reset(&rules->keys, !slice_is(word, "resetkeys"));
    } else if (slice_is(word, "allchannels") || slice_is(word, "&*") || slice_is(word, "resetchannels")) {
        patterns_reset(&rules->channels, !slice_is(word, "resetchannels"));
    } else if (slice_is(word, "allcommands") || slice_is(word, "+@all")) {
        command_rules_reset(&rules->commands, true);
    } else if (slice_is(word, "nocommands") || slice_is(word, "-@all")) {
        command_rules_reset(&rules->commands, false);
    } else if (slice_is(word, "sanitize-payload")) {
        rules->payload_flag = "sanitize-payload";
    } else if (slice_is(word, "skip-sanitize-payload")) {
        rules->payload_flag = "skip-sanitize-payload";
    } else if (slice_is(word, "reset")) {
        rules_release(rules);
        *rules = rules_for_new_user(settings);
        rules->payload_flag = "sanitize-payload";
    } else {
        return word.length == 0 || slice_is(word, "clearselectors");
    }
    return true;
}

static const char *apply(struct rules *rules, struct rule_context context, struct slice rule) {
    if (apply_keyword(rules, context.settings, rule)) return NULL;
    switch (rule.data[0]) {
    case '>':
    case '<':
    case '#':
    case '!': return change_passwords(rules, rule.data[0], slice_after(rule, 1));
    case '~':
    case '%': return add_key_pattern(rules, rule);
    case '&': return add_channel_pattern(rules, slice_after(rule, 1));
    case '+':
    case '-': return command_rules_add(&rules->commands, context.registry, rule);
    case '(': return "Firn has no selectors; give each set of rules a user of its own";
    default: return BAD_SYNTAX;
    }
}

static size_t count_rules(const struct rules *rules) {
    return rules_count_passwords(rules) + rules->keys.count + rules->channels.count +
           command_rules_count(&rules->commands);
}

struct rule_fault rules_change(struct rules *rules, struct rule_context context, const struct slice *words,
                               size_t count) {
    if (count > MOST_RULES + UNCOUNTED_WORDS) return (struct rule_fault){TOO_MANY, count - 1};
    for (size_t at = 0; at < count; at++) {
        const char *reason = apply(rules, context, words[at]);
        if (!reason && lacks_memory(rules)) reason = NO_MEMORY;
        if (!reason && count_rules(rules) > MOST_RULES) reason = TOO_MANY;
        if (reason) return (struct rule_fault){reason, at};
    }
    rules->is_unrestricted =
        rules->keys.allows_all && rules->channels.allows_all && command_rules_allow_all(&rules->commands);
    return (struct rule_fault){0};
}

/* Describing. */

size_t rules_list_flags(const struct rules *rules, const char *flags[MOST_RULE_FLAGS]) {
    size_t count = 0;
    flags[count++] = rules->is_enabled ? "on" : "off";
    if (rules->takes_any_password) flags[count++] = "nopass";
    if (rules->payload_flag) flags[count++] = rules->payload_flag;
    return count;
}

static void describe_patterns(const struct patterns *patterns, char sigil, struct buffer *out) {
    patterns_describe(patterns, sigil, out);
    if (patterns->allows_all || patterns->count > 0) buffer_append_byte(out, ' ');
}

void rules_describe(const struct rules *rules, const struct registry *registry, struct buffer *out) {
    const char *flags[MOST_RULE_FLAGS];
    size_t flag_count = rules_list_flags(rules, flags);
    for (size_t i = 0; i < flag_count; i++) buffer_printf(out, "%s ", flags[i]);
    for (size_t i = 0; i < rules_count_passwords(rules); i++)
        buffer_printf(out, "#%s ", password_to_hex(rules_password_at(rules, i)).text);
    describe_patterns(&rules->keys, '~', out);
    if (!rules->channels.allows_all) buffer_append(out, SLICE("resetchannels "));
    describe_patterns(&rules->channels, '&', out);
    command_rules_describe(&rules->commands, registry, out);
}
