#include "server/execute/access/definitions.h"
#include "server/execute/clients.h"
#include "server/execute/internal.h"
#include "server/observe/report.h"

const struct users *access_users(const struct executor *executor) {
    return &executor->access.users;
}

struct denial_log *access_denials(struct executor *executor) {
    return &executor->access.denials;
}

struct rule_context access_rule_context(const struct executor *executor) {
    return (struct rule_context){&executor->registry, executor->settings};
}

/* Denials. */

/* A script's are put down to the client that runs it. */
static void log_denial(const struct call *call, struct denial denial, struct slice user) {
    struct executor *executor = call->executor;
    enum denial_context context =
        transaction_is_open(call->session) ? DENIED_IN_TRANSACTION : DENIED_AT_TOP_LEVEL;
    if (!call->session->connection) context = DENIED_IN_SCRIPT;
    struct client_status status = client_status(executor->caller);
    struct buffer client = {0};
    client_describe(&client, &status);
    denial_log_add(&executor->access.denials,
                   &(struct denied_request){denial, context, user, buffer_slice(&client)});
    denial_log_trim(&executor->access.denials, (size_t)executor->settings->acllog_max_len);
    buffer_release(&client);
}

struct denial call_find_denial(const struct call *call) {
    const struct rules *rules = &call->session->user->rules;
    if (LIKELY(rules->is_unrestricted)) return (struct denial){DENIED_NOTHING};
    return find_denial(rules, call->command, call->argv, call->argc);
}

struct denial call_deny(const struct call *call) {
    struct denial denial = call_find_denial(call);
    assert(denial.reason != DENIED_NOTHING);
    log_denial(call, denial, call->session->user->name);
    return denial;
}

/* The password is hashed whatever the name, so the time does not tell which users there are. */
bool call_log_in(struct call *call, struct slice name, struct slice password) {
    struct user *user = users_find(access_users(call->executor), name);
    struct password attempt;
    if (!password_from_text(&attempt, password)) {
        call_out_of_memory(call);
    } else if (user && rules_accept(&user->rules, &attempt)) {
        session_log_in(call->session, user);
    } else {
        log_denial(call, (struct denial){DENIED_LOGIN, call->argv[0]}, name);
        call_error(call, "WRONGPASS invalid username-password pair or user is disabled.");
    }
    return !call->failed;
}

/* The clients of users that have changed. */

static bool may_keep_subscriptions(const struct session *session) {
    for (enum subscription_kind kind = 0; kind < SUBSCRIPTION_KINDS; kind++) {
        LIST_FOR_EACH (link, &session->subscriptions[kind].interests) {
            struct slice name = CONTAINER_OF(link, struct interest, holder_link)->topic->name;
            if (!may_use_channel(&session->user->rules, name, kind == BY_PATTERN)) return false;
        }
    }
    return true;
}

static void dismiss(struct session *session) {
    if (session == session->executor->caller)
        session_quit(session);
    else
        client_close(session);
}

static void review_clients(struct executor *executor, const struct user *user, bool keys_have_changed) {
    if (user->rules.channels.allows_all && !keys_have_changed) return;
    LIST_FOR_EACH (link, &executor->sessions) {
        struct session *session = CONTAINER_OF(link, struct session, link);
        if (session->user != user) continue;
        if (keys_have_changed) tracking_follow_user(session);
        if (!may_keep_subscriptions(session)) dismiss(session);
    }
}

static bool has_lost_its_user(void *executor, const struct peer *peer) {
    return !peer->is_primary && !users_find_by_id(access_users(executor), peer->user_id);
}

static void dismiss_orphans(struct executor *executor) {
    LIST_FOR_EACH (link, &executor->sessions) {
        struct session *session = CONTAINER_OF(link, struct session, link);
        if (users_find(access_users(executor), session->user->name) != session->user) dismiss(session);
    }
    replication_visit_peers(executor->replication, has_lost_its_user, executor);
}

static void follow_default_user(struct executor *executor) {
    struct access *access = &executor->access;
    const struct rules *rules = &access->default_user->rules;
    access->needs_login = !rules->is_enabled || !rules->takes_any_password;
    network_require_login(executor->network, access->needs_login);
}

/* Changes. */

static void give_ids(struct access *access) {
    for (size_t i = 0; i < users_count(&access->users); i++)
        if (users_at(&access->users, i)->id == 0) users_at(&access->users, i)->id = ++access->last_id;
}

/* A client may be in the middle of a transaction. For the rest of that it has no rights. */
static void retire(struct user *user) {
    rules_release(&user->rules);
}

bool access_change_user(struct executor *executor, struct slice name, const struct slice *words, size_t count,
                        struct error *error) {
    struct access *access = &executor->access;
    const struct user *old = users_find(&access->users, name);
    struct rules rules = rules_for_new_user(executor->settings);
    bool is_copied = !old || rules_copy(&rules, &old->rules);
    struct rule_fault fault = {0};
    if (is_copied) fault = rules_change(&rules, access_rule_context(executor), words, count);
    if (!is_copied || fault.reason) {
        rules_release(&rules);
        if (!is_copied) return fail_memory(error);
        return fail(error, "Error in ACL SETUSER modifier '%.*s': %s", SLICE_ARGS(words[fault.at], 256),
                    fault.reason);
    }
    bool keys_have_changed = old && !patterns_are_same(&old->rules.keys, &rules.keys);
    struct user *user = users_put(&access->users, name, &rules);
    if (!user) return fail_memory(error);
    if (!old) user->id = ++access->last_id;
    review_clients(executor, user, keys_have_changed);
    follow_default_user(executor);
    return true;
}

bool access_remove_user(struct executor *executor, struct slice name) {
    struct access *access = &executor->access;
    struct user *user = users_find(&access->users, name);
    assert(user != access->default_user);
    if (!user) return false;
    retire(user);
    users_remove(&access->users, user);
    dismiss_orphans(executor);
    return true;
}

static void warn_of_unused_requirepass(const struct executor *executor) {
    const struct settings *settings = executor->settings;
    const struct rules *rules = &executor->access.default_user->rules;
    struct password password;
    if (!settings->requirepass[0] || !password_from_text(&password, slice_of(settings->requirepass))) return;
    if (!rules_accept(rules, &password))
        report_warning(settings,
                       "requirepass lets no one in: the default user is off, or has passwords of its own. To "
                       "use requirepass, define that user as 'on nopass' in %s",
                       settings->aclfile[0] ? settings->aclfile : "its 'user' line");
}

bool access_init(struct executor *executor, struct error *error) {
    struct access *access = &executor->access;
    if (!definitions_load(&access->users, access_rule_context(executor), error)) return false;
    access->default_user = users_find(&access->users, SLICE(DEFAULT_USER));
    give_ids(access);
    follow_default_user(executor);
    warn_of_unused_requirepass(executor);
    return true;
}

void access_deinit(struct access *access) {
    users_release(&access->users);
    denial_log_trim(&access->denials, 0);
}

bool access_reload(struct executor *executor, struct error *error) {
    struct access *access = &executor->access;
    struct users loaded = {0};
    if (!definitions_load(&loaded, access_rule_context(executor), error)) {
        users_release(&loaded);
        return false;
    }
    for (size_t i = 0; i < users_count(&access->users); i++) retire(users_at(&access->users, i));
    users_stand_in(&loaded, access->default_user);
    users_release(&access->users);
    access->users = loaded;
    give_ids(access);
    dismiss_orphans(executor);
    review_clients(executor, access->default_user, true);
    bool needed_login = access->needs_login;
    follow_default_user(executor);
    if (needed_login && !access->needs_login)
        report_warning(executor->settings, "After ACL LOAD, clients need no password to be the default user");
    warn_of_unused_requirepass(executor);
    return true;
}

void access_follow_requirepass(struct executor *executor) {
    const struct settings *settings = executor->settings;
    if (!rules_set_password(&executor->access.default_user->rules, slice_of(settings->requirepass)))
        report_warning(settings,
                       "There is no memory for the new requirepass, so the default user accepts no password");
    follow_default_user(executor);
}
