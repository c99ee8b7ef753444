#include "server/execute/access/command_rules.h"

#include "server/execute/access/categories.h"
#include "server/observe/missing.h"

#define UNKNOWN_NAME "Unknown command or category name in ACL"
#define BAD_SYNTAX "Syntax error"

struct command_rule {
    enum {
        RULE_FOR_CATEGORY,
        RULE_FOR_COMMAND,        /* with any subcommands */
        RULE_FOR_FIRST_ARGUMENT, /* as in +select|0 */
        RULE_FOR_MISSING,        /* a command of Redis's that Firn lacks */
    } kind;
    bool allows;
    unsigned category;
    const struct command_entry *command;
    char subject[96]; /* what follows the sign, in lower case */
};

/* Sets. */

static bool set_has(const struct command_set *set, const struct command_entry *command) {
    return set->words[command->number / 64] >> command->number % 64 & 1;
}

static void set_put(struct command_set *set, const struct command_entry *command, bool is_member) {
    uint64_t *word = &set->words[command->number / 64], bit = (uint64_t)1 << command->number % 64;
    *word = is_member ? *word | bit : *word & ~bit;
}

static struct command_set set_of_all_or_none(bool has_all) {
    struct command_set set;
    memset(&set, has_all ? 0xff : 0, sizeof set);
    return set;
}

static bool set_equals(const struct command_set *one, const struct command_set *other) {
    return memcmp(one, other, sizeof *one) == 0;
}

/* One rule. */

static bool covers(const struct command_rule *rule, const struct command_entry *command) {
    if (rule->kind == RULE_FOR_CATEGORY) return categories_of(command) & rule->category;
    return rule->kind == RULE_FOR_COMMAND && (command == rule->command || command->parent == rule->command);
}

static void apply(const struct command_rule *rule, const struct registry *registry, struct command_set *set) {
    for (size_t i = 0; i < registry->count; i++)
        if (covers(rule, &registry->entries[i])) set_put(set, &registry->entries[i], rule->allows);
}

static bool overrides(const struct command_rule *later, const struct command_rule *earlier) {
    if (strcmp(later->subject, earlier->subject) == 0) return true;
    if (!earlier->command) return false;
    for (size_t i = 0; i <= earlier->command->subcommand_count; i++)
        if (!covers(later, &earlier->command[i])) return false;
    return true;
}

/* As in Redis, rules know a command by the name that it had before any rename-command. */
static const struct command_entry *command_named(const struct registry *registry, struct slice name) {
    for (size_t i = 0; i < registry->count; i++)
        if (slice_is(name, registry->entries[i].name)) return &registry->entries[i];
    return NULL;
}

static const char *identify_two_words(struct command_rule *rule, const struct registry *registry,
                                      const struct slice words[2]) {
    rule->kind = RULE_FOR_FIRST_ARGUMENT;
    rule->command = command_named(registry, words[0]);
    if (!rule->command || rule->command->subcommand_count > 0 || !rule->allows) return UNKNOWN_NAME;
    return words[1].length > 0 ? NULL : BAD_SYNTAX;
}

static const char *fault_of_three_words(const struct command_rule *rule, const struct registry *registry) {
    struct slice name = {rule->subject, (size_t)(strrchr(rule->subject, '|') - rule->subject)};
    bool is_subcommand = command_named(registry, name) != NULL;
    return rule->allows && is_subcommand ? "Allowing first-arg of a subcommand is not supported"
                                         : UNKNOWN_NAME;
}

static const char *identify_subject(struct command_rule *rule, const struct registry *registry) {
    struct slice subject = slice_of(rule->subject);
    if (slice_starts_with(subject, SLICE("@"))) {
        rule->kind = RULE_FOR_CATEGORY;
        rule->category = category_named(slice_after(subject, 1));
        return rule->category ? NULL : UNKNOWN_NAME;
    }
    rule->kind = RULE_FOR_COMMAND;
    rule->command = command_named(registry, subject);
    if (rule->command) return NULL;

    struct slice rest = subject, name = slice_take_until(&rest, '|'), words[] = {name, rest};
    bool has_two_words = name.length < subject.length;
    if (strchr(rest.data, '|')) return fault_of_three_words(rule, registry);
    rule->kind = RULE_FOR_MISSING;
    if (missing_has_command(words, has_two_words ? 2 : 1)) return NULL;
    return has_two_words ? identify_two_words(rule, registry, words) : UNKNOWN_NAME;
}

static const char *parse(struct command_rule *rule, const struct registry *registry, struct slice text) {
    struct slice subject = slice_after(text, 1);
    *rule = (struct command_rule){.allows = text.data[0] == '+'};
    if (subject.length >= sizeof rule->subject) return UNKNOWN_NAME;
    for (size_t i = 0; i < subject.length; i++) {
        if ((unsigned char)subject.data[i] <= ' ')
            return UNKNOWN_NAME; /* it could not be saved as one word */
        rule->subject[i] = ascii_lower(subject.data[i]);
    }
    return identify_subject(rule, registry);
}

/* The list. */

static struct command_rule *rule_at(const struct command_rules *rules, size_t index) {
    return (struct command_rule *)(void *)rules->list.data + index;
}

size_t command_rules_count(const struct command_rules *rules) {
    return rules->list.length / sizeof(struct command_rule);
}

void command_rules_reset(struct command_rules *rules, bool allows_all) {
    buffer_release(&rules->list);
    *rules = (struct command_rules){set_of_all_or_none(allows_all), allows_all};
}

const char *command_rules_add(struct command_rules *rules, const struct registry *registry,
                              struct slice text) {
    struct command_rule rule;
    const char *fault = parse(&rule, registry, text);
    if (fault) return fault;
    size_t kept = 0;
    for (size_t i = 0; i < command_rules_count(rules); i++)
        if (!overrides(&rule, rule_at(rules, i))) *rule_at(rules, kept++) = *rule_at(rules, i);
    rules->list.length = kept * sizeof rule;
    buffer_append(&rules->list, (struct slice){(const char *)&rule, sizeof rule});
    apply(&rule, registry, &rules->allowed);
    return NULL;
}

bool command_rules_allow_all(const struct command_rules *rules) {
    struct command_set all = set_of_all_or_none(true);
    return set_equals(&rules->allowed, &all);
}

bool command_rules_allow(const struct command_rules *rules, const struct command_entry *command,
                         const struct slice *argv, size_t argc) {
    if (set_has(&rules->allowed, command)) return true;
    for (size_t i = 0; argc > 1 && i < command_rules_count(rules); i++) {
        const struct command_rule *rule = rule_at(rules, i);
        if (rule->kind == RULE_FOR_FIRST_ARGUMENT && rule->command == command &&
            slice_is(argv[1], rule->subject + command->name_length + strlen("|")))
            return true;
    }
    return false;
}

/* A rule for one command is left out if those before it come to the same. */
void command_rules_describe(const struct command_rules *rules, const struct registry *registry,
                            struct buffer *out) {
    struct command_set set = set_of_all_or_none(rules->starts_with_all);
    buffer_append(out, rules->starts_with_all ? SLICE("+@all") : SLICE("-@all"));
    for (size_t i = 0; i < command_rules_count(rules); i++) {
        const struct command_rule *rule = rule_at(rules, i);
        struct command_set before = set;
        apply(rule, registry, &set);
        if (rule->kind != RULE_FOR_COMMAND || !set_equals(&set, &before))
            buffer_printf(out, " %c%s", rule->allows ? '+' : '-', rule->subject);
    }
}
