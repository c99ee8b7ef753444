/* CONFIG. A change of several settings is made on a copy, so it is all or nothing. */
#include <inttypes.h>

#include "common/glob.h"
#include "server/commands/families.h"
#include "server/commands/services.h"
#include "server/config/loader.h"
#include "server/execute/access/access.h"
#include "server/execute/access/definitions.h"
#include "server/execute/call.h"
#include "server/execute/executor.h"
#include "server/execute/wait.h"
#include "server/net/network.h"
#include "server/net/tls.h"
#include "server/persist/persistence.h"

struct answer {
    struct call *call;
    size_t count;
};

static void add_if_asked_for(void *context, struct slice name, const char *value) {
    struct answer *answer = context;
    const struct call *call = answer->call;
    for (size_t i = 2; i < call->argc; i++) {
        if (!glob_matches_lower_case(call->argv[i], name)) continue;
        reply_bulk(call->reply, name);
        reply_text(call->reply, value);
        answer->count++;
        return;
    }
}

/* Backup jobs copy the file that these two name, so together they give the one that a save writes. */
static void format_for_client(const struct call *call, const struct setting *row, struct buffer *out) {
    if (strcmp(row->name, "dir") == 0)
        buffer_append(out, slice_of(persistence_path(call_persistence(call))));
    else if (strcmp(row->name, "dbfilename") == 0)
        buffer_append(out, SLICE(DUMP_FILE));
    else
        setting_format(row, call_settings(call), out);
}

static void run_get(struct call *call) {
    struct answer answer = {call, 0};
    struct buffer value = {0};
    size_t mark = call_mark(call);
    for (const struct setting *row = setting_rows; row->name; row++) {
        value.length = 0;
        format_for_client(call, row, &value);
        add_if_asked_for(&answer, slice_of(row->name), buffer_text(&value));
        if (row->alias) add_if_asked_for(&answer, slice_of(row->alias), buffer_text(&value));
    }
    foreign_visit_features(add_if_asked_for, &answer);
    size_t header = call_mark(call);
    reply_map(call->reply, answer.count);
    reply_move_header(call->reply, mark, header);
    call_check_from(call, mark, value.failed ? STATUS_NO_MEMORY : STATUS_OK);
    buffer_release(&value);
}

static void refuse_setting(struct call *call, struct slice name, const char *reason) {
    call_error(call, "ERR CONFIG SET failed (possibly related to argument '%.*s') - %s",
               SLICE_ARGS(name, 128), reason);
}

static bool is_named_before(const struct call *call, size_t at, const struct setting *row) {
    for (size_t i = 2; i < at; i += 2)
        if (setting_find(call->argv[i]) == row) return true;
    return false;
}

static void change(struct call *call, size_t at, struct settings *settings) {
    struct slice name = call->argv[at], value = call->argv[at + 1];
    const struct setting *row = setting_find(name);
    struct error error;
    if (!row) {
        enum foreign_directive kind = foreign_directive(name, value, &error);
        if (kind == FOREIGN_UNKNOWN)
            call_error(call, "ERR Unknown option or number of arguments for CONFIG SET - '%.*s'",
                       SLICE_ARGS(name, 128));
        if (kind == FOREIGN_REFUSED) refuse_setting(call, name, error.text);
    } else if (row->fixed) {
        refuse_setting(call, name, "can't set immutable config");
    } else if (is_named_before(call, at, row)) {
        refuse_setting(call, name, "duplicate parameter");
    } else if (!setting_parse(row, settings, value, &error)) {
        refuse_setting(call, name, error.text);
    }
}

static void check_maxclients(struct call *call, const struct settings *changed) {
    if (changed->maxclients <= call_settings(call)->maxclients) return;
    int64_t fitting = descriptors_fit_connections(changed->maxclients);
    if (fitting == changed->maxclients) return;
    struct error error;
    error_set(&error, 0,
              "The operating system is not able to handle the specified number of clients, try with %" PRId64,
              fitting);
    refuse_setting(call, SLICE("maxclients"), error.text);
}

static void claim_directory_if_needed(struct call *call, const struct settings *changed) {
    struct error error;
    bool starts_storing = settings_store_data(changed) && !settings_store_data(call_settings(call));
    if (starts_storing && !persistence_claim_directory(call_persistence(call), &error))
        refuse_setting(call, changed->appendonly ? SLICE("appendonly") : SLICE("save"), error.text);
}

/* The log counts only once a checkpoint holds what came before it, so the OK waits for that where it can. */
static bool must_wait_for_log(const struct call *call, const struct settings *changed) {
    bool asks_for_log =
        changed->appendonly && is_named_before(call, call->argc, setting_find(SLICE("appendonly")));
    return asks_for_log && !call->is_nested && commit_log_state(call_services(call)->commit) != LOG_ON;
}

/* A renewed certificate has the same path, so naming a setting is enough. NULL if none is named, or after an
 * error reply. */
static struct ssl_ctx_st *load_tls(struct call *call, const struct settings *changed) {
    struct error error;
    for (size_t i = 2; changed->tls_port && i < call->argc; i += 2) {
        const struct setting *row = setting_find(call->argv[i]);
        if (!row || !slice_starts_with(slice_of(row->name), SLICE("tls-"))) continue;
        struct ssl_ctx_st *context = tls_context_create(changed, &error);
        if (!context) refuse_setting(call, call->argv[i], error.text);
        return context;
    }
    return NULL;
}

static void run_set(struct call *call) {
    const struct services *services = call_services(call);
    struct settings changed = *call_settings(call);
    if (call->argc % 2 != 0) call_error(call, SYNTAX_ERROR);
    for (size_t i = 2; i < call->argc && !call->failed; i += 2) change(call, i, &changed);
    if (!call->failed) check_maxclients(call, &changed);
    if (!call->failed) claim_directory_if_needed(call, &changed);
    struct ssl_ctx_st *tls = call->failed ? NULL : load_tls(call, &changed);
    if (call->failed) return;

    struct error error;
    if (!must_wait_for_log(call, &changed)) {
        reply_ok(call->reply);
    } else if (persistence_checkpoint(call_persistence(call), CHECKPOINT_FOR_LOG, call_waiter(call),
                                      &error)) {
        call_wait_for_job(call, "OK");
    } else {
        refuse_setting(call, SLICE("appendonly"), error.text);
        tls_context_destroy(tls);
        return;
    }
    if (tls) network_switch_tls(services->network, tls);
    bool has_new_password = strcmp(changed.requirepass, call_settings(call)->requirepass) != 0;
    services->change_settings(services->context, &changed);
    if (has_new_password) access_follow_requirepass(call->executor);
}

static void run_resetstat(struct call *call) {
    executor_reset_counters(call->executor);
    reply_ok(call->reply);
}

static bool has_user(const void *users, struct slice name) {
    return users_find(users, name) != NULL;
}

static bool rewrite(const struct call *call, const char *path, struct error *error) {
    struct settings wanted = *call_settings(call);
    struct buffer users = {0};
    bool is_listed = wanted.aclfile[0] || definitions_list(access_users(call->executor),
                                                           access_rule_context(call->executor), &users);
    wanted.user_lines = buffer_slice(&users);
    struct user_finder finder = {has_user, access_users(call->executor)};
    bool is_rewritten = is_listed ? rewrite_config_file(path, &wanted, finder, error) : fail_memory(error);
    buffer_release(&users);
    return is_rewritten;
}

static void run_rewrite(struct call *call) {
    const char *path = call_services(call)->config_path;
    struct error error;
    if (!path[0])
        call_error(call, "ERR The server is running without a config file");
    else if (!rewrite(call, path, &error))
        call_error(call, "ERR Rewriting config file: %s", error.text);
    else
        reply_ok(call->reply);
}

enum { ADMIN = COMMAND_ADMIN | COMMAND_NO_SCRIPT };

static const struct command subcommands[] = {
    {"get", -3, ADMIN, NO_KEYS, run_get, "pattern [pattern ...]", "Returns the settings that match."},
    {"set", -4, ADMIN | COMMAND_HAS_SECRETS, NO_KEYS, run_set, "name value [name value ...]",
     "Changes settings."},
    {"resetstat", 2, ADMIN, NO_KEYS, run_resetstat, "", "Zeroes INFO's counters."},
    {"rewrite", 2, ADMIN, NO_KEYS, run_rewrite, "", "Writes the settings back to the configuration file."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command config_commands[] = {
    {"config", -2, 0, NO_KEYS, NULL, "", "Reads and changes settings.", subcommands},
    {0},
};
