/* ACL: users, and what they may do. */
#include "server/commands/families.h"
#include "server/execute/access/access.h"
#include "server/execute/access/categories.h"
#include "server/execute/access/definitions.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"
#include "server/execute/session.h"
#include "server/observe/report.h"

/* Replies with text that was built in `text`, and frees that. It may be one element of a reply. */
static void reply_built(struct reply *reply, struct buffer *text) {
    reply_bulk(reply, buffer_slice(text));
    if (text->failed) reply->bytes.failed = true;
    buffer_release(text);
}

/* Changing. */

static void run_setuser(struct call *call) {
    const char *name_fault = user_name_fault(call->argv[2]);
    struct error error;
    if (name_fault)
        call_error(call, "ERR %s", name_fault);
    else if (access_change_user(call->executor, call->argv[2], call->argv + 3, call->argc - 3, &error))
        reply_ok(call->reply);
    else
        call_error(call, "ERR %s", error.text);
}

static void run_deluser(struct call *call) {
    for (size_t i = 2; i < call->argc && !call->failed; i++)
        if (slice_equals(call->argv[i], SLICE(DEFAULT_USER)))
            call_error(call, "ERR The 'default' user cannot be removed");
    if (call->failed) return;
    int64_t removed = 0;
    for (size_t i = 2; i < call->argc; i++)
        if (access_remove_user(call->executor, call->argv[i])) removed++;
    reply_integer(call->reply, removed);
}

static bool check_has_aclfile(struct call *call) {
    if (!call_settings(call)->aclfile[0])
        call_error(
            call,
            "ERR This Redis instance is not configured to use an ACL file. You may want to specify users "
            "via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis "
            "configuration file set) in order to store users in the Redis configuration.");
    return !call->failed;
}

static void run_load(struct call *call) {
    struct error error;
    if (!check_has_aclfile(call)) return;
    if (access_reload(call->executor, &error))
        reply_ok(call->reply);
    else
        call_error(call,
                   "ERR %s. WARNING: ACL errors detected, no change to the previously active ACL rules was "
                   "performed",
                   error.text);
}

static void run_save(struct call *call) {
    struct error error;
    if (!check_has_aclfile(call)) return;
    if (definitions_save_aclfile(access_users(call->executor), access_rule_context(call->executor), &error)) {
        reply_ok(call->reply);
        return;
    }
    const struct settings *settings = call_settings(call);
    report_warning(settings, "Cannot save the users to %s: %s", settings->aclfile, error.text);
    call_error(call, "ERR There was an error trying to save the ACLs to %s: %s", settings->aclfile,
               error.text);
}

/* Describing. */

static void run_whoami(struct call *call) {
    reply_bulk(call->reply, session_user(call->session)->name);
}

static void run_users(struct call *call) {
    const struct users *users = access_users(call->executor);
    reply_array(call->reply, users_count(users));
    for (size_t i = 0; i < users_count(users); i++) reply_bulk(call->reply, users_at(users, i)->name);
}

static void run_list(struct call *call) {
    const struct users *users = access_users(call->executor);
    reply_array(call->reply, users_count(users));
    for (size_t i = 0; i < users_count(users); i++) {
        struct buffer line = {0};
        buffer_append(&line, SLICE("user "));
        user_describe(users_at(users, i), executor_registry(call->executor), &line);
        reply_built(call->reply, &line);
    }
}

static void reply_with_logins(struct reply *reply, const struct rules *rules) {
    const char *flags[MOST_RULE_FLAGS];
    size_t flag_count = rules_list_flags(rules, flags);
    reply_text(reply, "flags");
    reply_set(reply, flag_count);
    for (size_t i = 0; i < flag_count; i++) reply_text(reply, flags[i]);
    reply_text(reply, "passwords");
    reply_array(reply, rules_count_passwords(rules));
    for (size_t i = 0; i < rules_count_passwords(rules); i++)
        reply_text(reply, password_to_hex(rules_password_at(rules, i)).text);
}

static void run_getuser(struct call *call) {
    const struct user *user = users_find(access_users(call->executor), call->argv[2]);
    struct reply *reply = call->reply;
    if (!user) {
        reply_null(reply);
        return;
    }
    struct buffer text = {0};
    reply_map(reply, 6);
    reply_with_logins(reply, &user->rules);
    reply_text(reply, "commands");
    command_rules_describe(&user->rules.commands, executor_registry(call->executor), &text);
    reply_built(reply, &text);
    reply_text(reply, "keys");
    patterns_describe(&user->rules.keys, '~', &text);
    reply_built(reply, &text);
    reply_text(reply, "channels");
    patterns_describe(&user->rules.channels, '&', &text);
    reply_built(reply, &text);
    reply_text(reply, "selectors");
    reply_array(reply, 0);
}

static void list_categories(struct call *call) {
    size_t mark = call_mark(call), count = 0;
    for (unsigned category = 1; category < CATEGORIES_END; category *= 2, count++)
        reply_text(call->reply, category_name(category));
    reply_close_array(call->reply, mark, count);
}

static void run_cat(struct call *call) {
    unsigned category = call->argc == 3 ? category_named(call->argv[2]) : 0;
    if (call->argc > 3)
        call_unknown_subcommand(call);
    else if (call->argc == 2)
        list_categories(call);
    else if (category)
        list_commands_in(call, category, SLICE("*"));
    else
        call_error(call, "ERR Unknown category '%.*s'", SLICE_ARGS(call->argv[2], 128));
}

static void reply_with_denial(struct reply *reply, struct denial denial) {
    static const char *const kinds[] = {
        [DENIED_COMMAND] = "command", [DENIED_KEY] = "key", [DENIED_CHANNEL] = "channel"};
    struct buffer text = {0};
    buffer_printf(&text, "This user has no permissions to %s the '",
                  denial.reason == DENIED_COMMAND ? "run" : "access");
    buffer_append(&text, denial.object);
    buffer_printf(&text, "' %s", kinds[denial.reason]);
    reply_built(reply, &text);
}

static void run_dryrun(struct call *call) {
    const struct user *user = users_find(access_users(call->executor), call->argv[2]);
    const struct slice *argv = call->argv + 3;
    size_t argc = call->argc - 3;
    const struct command_entry *command = registry_find(executor_registry(call->executor), argv, argc);
    if (!user) {
        call_error(call, "ERR User '%.*s' not found", SLICE_ARGS(call->argv[2], 512));
    } else if (!command) {
        call_error(call, "ERR Command '%.*s' not found", SLICE_ARGS(argv[0], 512));
    } else if (!command_accepts_count(command->spec, argc)) {
        call_error(call, WRONG_ARITY, command->name);
    } else {
        struct denial denial = find_denial(&user->rules, command, argv, argc);
        if (denial.reason == DENIED_NOTHING)
            reply_ok(call->reply);
        else
            reply_with_denial(call->reply, denial);
    }
}

static void run_log(struct call *call) {
    int64_t count = 10;
    if (call->argc > 3) {
        call_unknown_subcommand(call);
    } else if (call->argc == 3 && slice_is(call->argv[2], "reset")) {
        denial_log_trim(access_denials(call->executor), 0);
        reply_ok(call->reply);
    } else if (call->argc == 2 || call_parse_integer(call, call->argv[2], &count)) {
        denial_log_reply(access_denials(call->executor), call->reply, (size_t)MAX(count, 0));
    }
}

static void run_genpass(struct call *call) {
    enum { MOST_BITS = 4096 };
    int64_t bits = 256;
    if (call->argc > 3)
        call_unknown_subcommand(call);
    else if (call->argc == 3 && call_parse_integer(call, call->argv[2], &bits) &&
             (bits < 1 || bits > MOST_BITS))
        call_error(call,
                   "ERR ACL GENPASS argument must be the number of bits for the output password, a positive "
                   "number up to %d",
                   MOST_BITS);
    if (call->failed) return;
    uint64_t secret[MOST_BITS / 64];
    char hex[2 * sizeof secret];
    struct random random = random_from_system();
    random_secrets(&random, secret, COUNT_OF(secret));
    format_hex(hex, secret, sizeof secret);
    reply_bulk(call->reply, (struct slice){hex, (size_t)(bits + 3) / 4});
}

enum { ANYONE = COMMAND_NO_SCRIPT, ADMIN = COMMAND_NO_SCRIPT | COMMAND_ADMIN };

static const struct command subcommands[] = {
    {"setuser", -3, ADMIN | COMMAND_HAS_SECRETS, NO_KEYS, run_setuser, "username [rule ...]",
     "Makes a user, or changes its rules."},
    {"getuser", 3, ADMIN, NO_KEYS, run_getuser, "username", "Returns a user's rules."},
    {"deluser", -3, ADMIN, NO_KEYS, run_deluser, "username [username ...]",
     "Removes users, and closes their connections."},
    {"list", 2, ADMIN, NO_KEYS, run_list, "", "Returns every user's rules, as a file would have them."},
    {"users", 2, ADMIN, NO_KEYS, run_users, "", "Returns the users' names."},
    {"whoami", 2, ANYONE, NO_KEYS, run_whoami, "", "Returns the name of the connection's user."},
    {"cat", -2, ANYONE, NO_KEYS, run_cat, "[category]", "Returns the categories, or the commands in one."},
    {"dryrun", -4, ADMIN | COMMAND_HAS_SECRETS, NO_KEYS, run_dryrun, "username command [argument ...]",
     "Says whether a user may run a command."},
    {"genpass", -2, ANYONE, NO_KEYS, run_genpass, "[bits]", "Returns a random password."},
    {"log", -2, ADMIN, NO_KEYS, run_log, "[count|RESET]", "Returns the latest denials, or forgets them."},
    {"load", 2, ADMIN, NO_KEYS, run_load, "", "Replaces the users with those in aclfile."},
    {"save", 2, ADMIN, NO_KEYS, run_save, "", "Writes the users to aclfile."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command user_commands[] = {
    {"acl", -2, 0, NO_KEYS, NULL, "", "Manages users and their permissions.", subcommands},
    {0},
};
