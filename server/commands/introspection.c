/* COMMAND and HELP: the command table, as clients see it. */
#include "common/glob.h"
#include "server/commands/families.h"
#include "server/commands/releases.h"
#include "server/execute/access/categories.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"

void run_help(struct call *call) {
    const struct command_entry *parent = call->command->parent;
    char line[256];
    reply_array(call->reply, 1 + 2 * parent->subcommand_count);
    snprintf(line, sizeof line, "%s <subcommand> [<argument> ...]. Subcommands are:",
             upper_case_name(slice_of(parent->name)).text);
    reply_status(call->reply, line);
    for (const struct command *row = parent->spec->subcommands; row->name; row++) {
        snprintf(line, sizeof line, "%s%s%s", upper_case_name(slice_of(row->name)).text,
                 row->syntax[0] ? " " : "", row->syntax);
        reply_status(call->reply, line);
        snprintf(line, sizeof line, "    %s", row->summary);
        reply_status(call->reply, line);
    }
}

struct words {
    const char *items[12];
    size_t count;
};

static void add_if(struct words *words, bool condition, const char *word) {
    if (condition) words->items[words->count++] = word;
}

static struct words flags_of(const struct command *spec) {
    static const struct {
        unsigned flag;
        const char *name;
    } names[] = {
        {COMMAND_WRITES, "write"},       {COMMAND_READS, "readonly"},
        {COMMAND_GROWS, "denyoom"},      {COMMAND_ADMIN, "admin"},
        {COMMAND_NO_SCRIPT, "noscript"}, {COMMAND_MAY_BLOCK, "blocking"},
        {COMMAND_FAST, "fast"},          {COMMAND_BEFORE_AUTH, "no_auth"},
        {COMMAND_NO_MULTI, "no_multi"},  {COMMAND_WHILE_BUSY, "allow_busy"},
    };
    struct words words = {0};
    for (size_t i = 0; i < COUNT_OF(names); i++) add_if(&words, spec->flags & names[i].flag, names[i].name);
    add_if(&words, spec->run && command_runs_while_loading(spec), "loading");
    add_if(&words, spec->key_count_at > 0, "movablekeys");
    return words;
}

static void reply_categories(struct reply *reply, const struct command_entry *command) {
    unsigned categories = categories_of(command);
    reply_set(reply, (size_t)__builtin_popcount(categories));
    for (unsigned category = 1; category < CATEGORIES_END; category *= 2) {
        if (!(categories & category)) continue;
        char name[32];
        snprintf(name, sizeof name, "@%s", category_name(category));
        reply_status(reply, name);
    }
}

static void reply_words(struct reply *reply, struct words words) {
    reply_set(reply, words.count);
    for (size_t i = 0; i < words.count; i++) reply_status(reply, words.items[i]);
}

static void reply_number_field(struct reply *reply, const char *name, int64_t number) {
    reply_text(reply, name);
    reply_integer(reply, number);
}

static void reply_text_field(struct reply *reply, const char *name, const char *text) {
    reply_text(reply, name);
    reply_text(reply, text);
}

/* Followed by the fields of its "spec". */
static void reply_key_rule(struct reply *reply, const char *name, const char *type, size_t fields) {
    reply_text(reply, name);
    reply_map(reply, 2);
    reply_text_field(reply, "type", type);
    reply_text(reply, "spec");
    reply_map(reply, fields);
}

/* Followed by the three fields of its way to find the keys. */
static void begin_key_spec(struct reply *reply, bool is_written, int index, const char *way) {
    reply_map(reply, 3);
    reply_text(reply, "flags");
    reply_words(reply, (struct words){{is_written ? "RW" : "RO"}, 1});
    reply_key_rule(reply, "begin_search", "index", 1);
    reply_number_field(reply, "index", index);
    reply_key_rule(reply, "find_keys", way, 3);
}

static void reply_key_specs(struct reply *reply, const struct command *spec) {
    struct key_range fixed = spec->keys;
    bool has_fixed = fixed.first > 0, has_counted = spec->key_count_at > 0;
    bool writes = spec->flags & (COMMAND_WRITES | COMMAND_MAY_WRITE);
    reply_set(reply, (has_fixed ? 1U : 0U) + (has_counted ? 1U : 0U));
    if (has_fixed) {
        begin_key_spec(reply, writes, fixed.first, "range");
        reply_number_field(reply, "lastkey", fixed.last < 0 ? fixed.last : fixed.last - fixed.first);
        reply_number_field(reply, "keystep", fixed.step);
        reply_number_field(reply, "limit", 0);
    }
    if (has_counted) {
        /* After a destination, they are only its sources. */
        begin_key_spec(reply, writes && !has_fixed, spec->key_count_at, "keynum");
        reply_number_field(reply, "keynumidx", 0);
        reply_number_field(reply, "firstkey", 1);
        reply_number_field(reply, "keystep", 1);
    }
}

static void reply_info(struct reply *reply, const struct command_entry *command) {
    const struct command *spec = command->spec;
    reply_array(reply, 10);
    reply_text(reply, command->name);
    reply_integer(reply, spec->arity);
    reply_words(reply, flags_of(spec));
    reply_integer(reply, spec->keys.first);
    reply_integer(reply, spec->keys.last);
    reply_integer(reply, spec->keys.step);
    reply_categories(reply, command);
    reply_set(reply, 0); /* tips for cluster clients */
    reply_key_specs(reply, spec);
    reply_array(reply, command->subcommand_count);
    for (size_t i = 1; i <= command->subcommand_count; i++) reply_info(reply, &command[i]);
}

/* Takes a word, or a whole group in brackets, off the front of a syntax. */
static struct slice take_argument(struct slice *syntax) {
    size_t length = 0;
    for (int depth = 0; length < syntax->length && (depth > 0 || syntax->data[length] != ' '); length++) {
        if (syntax->data[length] == '[') depth++;
        if (syntax->data[length] == ']') depth--;
    }
    struct slice argument = {syntax->data, length};
    *syntax = slice_after(*syntax, MIN(length + 1, syntax->length));
    return argument;
}

/* redis-cli builds its hints by joining the arguments' names, with brackets round the optional ones. */
static void reply_arguments(struct reply *reply, const char *syntax) {
    size_t count = 0;
    for (struct slice rest = slice_of(syntax); rest.length > 0; count++) take_argument(&rest);
    reply_array(reply, count);
    for (struct slice rest = slice_of(syntax); rest.length > 0;) {
        struct slice argument = take_argument(&rest);
        bool optional = argument.data[0] == '[';
        reply_map(reply, optional ? 3 : 2);
        reply_text(reply, "name");
        reply_bulk(reply, optional ? (struct slice){argument.data + 1, argument.length - 2} : argument);
        reply_text_field(reply, "type", "string");
        if (!optional) continue;
        reply_text(reply, "flags");
        reply_words(reply, (struct words){{"optional"}, 1});
    }
}

static void reply_docs(struct reply *reply, const struct command_entry *command) {
    bool has_arguments = command->spec->syntax[0], has_subcommands = command->subcommand_count > 0;
    reply_text(reply, command->name);
    size_t fields = 3;
    if (has_arguments) fields++;
    if (has_subcommands) fields++;
    reply_map(reply, fields);
    reply_text_field(reply, "summary", command->spec->summary);
    reply_text_field(reply, "since", release_of_command(command->name));
    reply_text_field(reply, "group", command->family->group);
    if (has_arguments) {
        reply_text(reply, "arguments");
        reply_arguments(reply, command->spec->syntax);
    }
    if (!has_subcommands) return;
    reply_text(reply, "subcommands");
    reply_map(reply, command->subcommand_count);
    for (size_t i = 1; i <= command->subcommand_count; i++) reply_docs(reply, &command[i]);
}

static void describe_all(struct call *call,
                         void (*describe)(struct reply *reply, const struct command_entry *command)) {
    const struct registry *registry = executor_registry(call->executor);
    for (size_t i = 0; i < registry->count; i++)
        if (!registry->entries[i].parent && !registry->entries[i].is_hidden)
            describe(call->reply, &registry->entries[i]);
}

static void run_info(struct call *call) {
    reply_array(call->reply,
                call->argc > 2 ? call->argc - 2 : executor_registry(call->executor)->top_level_count);
    if (call->argc <= 2) describe_all(call, reply_info);
    for (size_t i = 2; i < call->argc; i++) {
        const struct command_entry *command =
            registry_find_by_full_name(executor_registry(call->executor), call->argv[i]);
        if (command)
            reply_info(call->reply, command);
        else
            reply_null(call->reply);
    }
}

static void run_docs(struct call *call) {
    const struct registry *registry = executor_registry(call->executor);
    size_t count = call->argc == 2 ? registry->top_level_count : 0;
    for (size_t i = 2; i < call->argc; i++)
        if (registry_find_by_full_name(registry, call->argv[i])) count++;
    reply_map(call->reply, count);
    if (call->argc == 2) describe_all(call, reply_docs);
    for (size_t i = 2; i < call->argc; i++) {
        const struct command_entry *command = registry_find_by_full_name(registry, call->argv[i]);
        if (command) reply_docs(call->reply, command);
    }
}

static void run_count(struct call *call) {
    reply_integer(call->reply, (int64_t)executor_registry(call->executor)->top_level_count);
}

void list_commands_in(struct call *call, unsigned categories, struct slice pattern) {
    const struct registry *registry = executor_registry(call->executor);
    size_t mark = call_mark(call), count = 0;
    for (size_t i = 0; i < registry->count; i++) {
        const struct command_entry *command = &registry->entries[i];
        if (command->is_hidden || !(categories_of(command) & categories) ||
            !glob_matches_lower_case(pattern, slice_of(command->name)))
            continue;
        reply_text(call->reply, command->name);
        count++;
    }
    reply_close_array(call->reply, mark, count);
}

static void run_list(struct call *call) {
    enum { ANY_CATEGORY = CATEGORIES_END - 1 };
    const struct slice *argv = call->argv;
    bool has_filter = call->argc == 5 && slice_is(argv[2], "filterby");
    if (call->argc == 2)
        list_commands_in(call, ANY_CATEGORY, SLICE("*"));
    else if (has_filter && slice_is(argv[3], "pattern"))
        list_commands_in(call, ANY_CATEGORY, argv[4]);
    else if (has_filter && slice_is(argv[3], "aclcat"))
        list_commands_in(call, category_named(argv[4]), SLICE("*"));
    else if (has_filter && slice_is(argv[3], "module"))
        reply_array(call->reply, 0);
    else
        call_error(call, SYNTAX_ERROR);
}

/* Only a script may do without the keys that it counts. */
static bool lacks_counted_keys(const struct command *spec, const struct slice *argv, size_t argc) {
    if (spec->key_count_at == 0 || (spec->flags & COMMAND_MAY_RUN_SCRIPT)) return false;
    return command_counted_keys(spec, argv, argc) == 0;
}

static void run_getkeys(struct call *call) {
    const struct slice *argv = call->argv + 2;
    size_t argc = call->argc - 2;
    const struct command_entry *command = registry_find(executor_registry(call->executor), argv, argc);
    if (!command)
        call_error(call, "ERR Invalid command specified");
    else if (!command->spec->key_count_at && !command->spec->keys.first)
        call_error(call, "ERR The command has no key arguments");
    else if (!command_accepts_count(command->spec, argc))
        call_error(call, "ERR Invalid number of arguments specified for command");
    else if (lacks_counted_keys(command->spec, argv, argc))
        call_error(call, "ERR Invalid arguments specified for command");
    if (!command || call->failed) return;

    struct key_places keys = command_keys(command->spec, argv, argc);
    size_t mark = call_mark(call), count = 0;
    for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at), count++)
        reply_bulk(call->reply, argv[at]);
    reply_close_array(call->reply, mark, count);
}

static const struct command subcommands[] = {
    {"count", 2, 0, NO_KEYS, run_count, "", "Counts the commands."},
    {"info", -2, 0, NO_KEYS, run_info, "[name ...]", "Returns commands' arities, flags and keys."},
    {"docs", -2, 0, NO_KEYS, run_docs, "[name ...]", "Returns commands' summaries and arguments."},
    {"list", -2, 0, NO_KEYS, run_list, "[FILTERBY PATTERN|ACLCAT|MODULE value]",
     "Returns the commands' names."},
    {"getkeys", -4, 0, NO_KEYS, run_getkeys, "command [argument ...]", "Picks out the keys of a command."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command introspection_commands[] = {
    {"command", -1, 0, NO_KEYS, run_info, "", "On its own, the same as COMMAND INFO.", subcommands},
    {0},
};
