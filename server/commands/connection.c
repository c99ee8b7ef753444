/* Opening, checking and ending a session. */
#include "server/commands/clients.h"
#include "server/commands/families.h"
#include "server/config/version.h"
#include "server/execute/access/access.h"
#include "server/execute/muting.h"
#include "server/execute/pubsub.h"

static void run_ping(struct call *call) {
    if (call->argc > 2) {
        call_wrong_arity(call);
    } else if (pubsub_has_any(call->session) && !call->reply->resp3) {
        reply_array(call->reply, 2);
        reply_text(call->reply, "pong");
        reply_bulk(call->reply, call->argc == 2 ? call->argv[1] : SLICE(""));
    } else if (call->argc == 2) {
        reply_bulk(call->reply, call->argv[1]);
    } else {
        reply_status(call->reply, "PONG");
    }
}

static void run_echo(struct call *call) {
    reply_bulk(call->reply, call->argv[1]);
}

static void run_quit(struct call *call) {
    reply_ok(call->reply);
    session_quit(call->session);
}

static void run_reset(struct call *call) {
    if (muting_mode(call->session) == MUTE_ALL) call_set_muting(call, MUTE_NOTHING);
    session_reset(call->session);
    reply_status(call->reply, "RESET");
}

static void refuse_for_cluster(struct call *call) {
    call_error(call, "ERR This instance has cluster support disabled");
}

static void run_auth(struct call *call) {
    const struct user *default_user = users_find(access_users(call->executor), SLICE(DEFAULT_USER));
    if (call->argc > 3)
        call_error(call, SYNTAX_ERROR);
    else if (call->argc == 2 && default_user->rules.takes_any_password)
        call_error(call, "ERR AUTH <password> called without any password configured for the default user. "
                         "Are you sure your configuration is correct?");
    else if (call_log_in(call, call->argc == 3 ? call->argv[1] : SLICE(DEFAULT_USER),
                         call->argv[call->argc - 1]))
        reply_ok(call->reply);
}

static void greet(struct call *call) {
    struct reply *reply = call->reply;
    reply_map(reply, 7);
    reply_text(reply, "server");
    reply_text(reply, "redis");
    reply_text(reply, "version");
    reply_text(reply, REDIS_VERSION);
    reply_text(reply, "proto");
    reply_integer(reply, reply->resp3 ? 3 : 2);
    reply_text(reply, "id");
    reply_integer(reply, (int64_t)session_id(call->session));
    reply_text(reply, "mode");
    reply_text(reply, "standalone");
    reply_text(reply, "role");
    reply_text(reply, settings_name_primary(call_settings(call)) ? "replica" : "master");
    reply_text(reply, "modules");
    reply_array(reply, 0);
}

static void run_hello(struct call *call) {
    int64_t version = call->reply->resp3 ? 3 : 2;
    const struct slice *credentials = NULL, *name = NULL;
    if (call->argc > 1 && !parse_int64(call->argv[1], &version))
        call_error(call, "ERR Protocol version is not an integer or out of range");
    else if (version < 2 || version > 3)
        call_error(call, "NOPROTO unsupported protocol version");
    for (size_t i = 2; i < call->argc && !call->failed; i++) {
        if (slice_is(call->argv[i], "auth") && i + 2 < call->argc) {
            credentials = &call->argv[i + 1];
            i += 2;
        } else if (slice_is(call->argv[i], "setname") && i + 1 < call->argc) {
            name = &call->argv[++i];
            call_check_client_name(call, *name);
        } else {
            call_error(call, "ERR Syntax error in HELLO option '%.*s'", SLICE_ARGS(call->argv[i], 512));
        }
    }
    if (call->failed || (credentials && !call_log_in(call, credentials[0], credentials[1]))) return;
    if (session_needs_auth(call->session)) {
        call_error(call, "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
                         "HELLO AUTH <user> <pass> option can be used to "
                         "authenticate the client and select the RESP protocol version at the same time");
    } else if (!name || call_set_label(call, LABEL_NAME, *name)) {
        call->reply->resp3 = version == 3;
        greet(call);
    }
}

enum {
    ANY_TIME = COMMAND_NO_SCRIPT | COMMAND_FAST | COMMAND_BEFORE_AUTH | COMMAND_WHILE_BUSY,
    WAY_OUT = ANY_TIME | COMMAND_WHILE_SUBSCRIBED | COMMAND_NOT_QUEUED,
};

const struct command connection_commands[] = {
    {"ping", -1, COMMAND_FAST | COMMAND_NOT_WHILE_LOADING | COMMAND_WHILE_SUBSCRIBED, NO_KEYS, run_ping,
     "[message]", "Returns PONG, or the message."},
    {"echo", 2, COMMAND_FAST, NO_KEYS, run_echo, "message", "Returns the message."},
    {"auth", -2, ANY_TIME | COMMAND_HAS_SECRETS, NO_KEYS, run_auth, "[username] password",
     "Logs in, as the default user unless it names one."},
    {"hello", -1, ANY_TIME | COMMAND_HAS_SECRETS, NO_KEYS, run_hello,
     "[protover [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3."},
    {"reset", 1, WAY_OUT, NO_KEYS, run_reset, "", "Returns the connection to how it started."},
    {"readonly", 1, COMMAND_FAST, NO_KEYS, refuse_for_cluster, "", "Answers that this is no cluster."},
    {"readwrite", 1, COMMAND_FAST, NO_KEYS, refuse_for_cluster, "", "The same as READONLY."},
    {"quit", -1, WAY_OUT, NO_KEYS, run_quit, "", "Closes the connection."},
    {0},
};
