/* CLIENT: naming, muting, listing, pausing and closing connections. */
#include "server/commands/clients.h"

#include <stdlib.h>

#include "server/commands/caching.h"
#include "server/commands/families.h"
#include "server/execute/access/access.h"
#include "server/execute/clients.h"
#include "server/execute/muting.h"
#include "server/execute/pause.h"
#include "server/replication/replication.h"

enum { LONGEST_LABEL = 1024 };

/* Labels appear in space-separated lists. */
static bool check_label(struct call *call, struct slice text, const char *subject) {
    for (size_t i = 0; i < text.length && !call->failed; i++)
        if (text.data[i] < '!' || text.data[i] > '~')
            call_error(call, "ERR %s cannot contain spaces, newlines or special characters.", subject);
    if (!call->failed && text.length > LONGEST_LABEL)
        call_error(call, "ERR %s cannot be longer than %d bytes.", subject, LONGEST_LABEL);
    return !call->failed;
}

bool call_check_client_name(struct call *call, struct slice name) {
    return check_label(call, name, "Client names");
}

bool call_set_label(struct call *call, enum label label, struct slice text) {
    if (session_set_label(call->session, label, text)) return true;
    call_out_of_memory(call);
    return false;
}

static void run_id(struct call *call) {
    reply_integer(call->reply, (int64_t)session_id(call->session));
}

static void run_setname(struct call *call) {
    if (call_check_client_name(call, call->argv[2]) && call_set_label(call, LABEL_NAME, call->argv[2]))
        reply_ok(call->reply);
}

static void run_getname(struct call *call) {
    const char *name = session_label(call->session, LABEL_NAME);
    if (name[0])
        reply_text(call->reply, name);
    else
        reply_null(call->reply);
}

static void set_library_label(struct call *call, enum label label, const char *subject) {
    if (check_label(call, call->argv[3], subject) && call_set_label(call, label, call->argv[3]))
        reply_ok(call->reply);
}

static void run_setinfo(struct call *call) {
    if (slice_is(call->argv[2], "lib-name"))
        set_library_label(call, LABEL_LIBRARY_NAME, "lib-name");
    else if (slice_is(call->argv[2], "lib-ver"))
        set_library_label(call, LABEL_LIBRARY_VERSION, "lib-ver");
    else
        call_error(call, "ERR Unrecognized option '%.*s'", SLICE_ARGS(call->argv[2], 128));
}

static void describe_session(struct buffer *out, const struct session *client) {
    struct client_status status = client_status(client);
    client_describe(out, &status);
    buffer_append_byte(out, '\n');
}

static void run_info(struct call *call) {
    struct buffer text = {0};
    describe_session(&text, call->session);
    call_reply_text(call, &text);
}

/* Each part that is given must match. */
struct filter {
    int64_t id;
    struct slice type, address, local_address;
    const struct user *user;
    bool includes_caller;
};

static bool parse_type(struct call *call, struct slice type, struct filter *filter) {
    filter->type = type;
    if (!slice_is(type, "normal") && !slice_is(type, "pubsub") && !slice_is(type, "master") &&
        !slice_is(type, "replica") && !slice_is(type, "slave"))
        call_error(call, "ERR Unknown client type '%.*s'", SLICE_ARGS(type, 128));
    return !call->failed;
}

static bool has_type(const struct client_status *status, struct slice type) {
    if (status->is_primary) return slice_is(type, "master");
    if (status->is_replica) return slice_is(type, "replica") || slice_is(type, "slave");
    return slice_is(type, client_is_subscriber(status) ? "pubsub" : "normal");
}

static bool passes(const struct call *call, const struct filter *filter, const struct client_status *status) {
    if (!filter->includes_caller && status->id == session_id(call->session)) return false;
    if (filter->id && status->id != (uint64_t)filter->id) return false;
    if (filter->user && status->user != filter->user) return false;
    if (filter->type.data && !has_type(status, filter->type)) return false;
    if (filter->address.data && !slice_equals(filter->address, slice_of(status->peer.text))) return false;
    return !filter->local_address.data || slice_equals(filter->local_address, slice_of(status->local.text));
}

/* What is done with each client or link that passes a filter: it is described, or else closed. */
struct selection {
    const struct call *call;
    const struct filter *filter;
    struct buffer *text;
    int64_t count;
};

/* True if it is to be closed. */
static bool select_client(struct selection *selection, const struct client_status *status) {
    if (!passes(selection->call, selection->filter, status)) return false;
    selection->count++;
    if (!selection->text) return true;
    client_describe(selection->text, status);
    buffer_append_byte(selection->text, '\n');
    return false;
}

static bool select_peer(void *context, const struct peer *peer) {
    struct selection *selection = context;
    struct client_status status = client_status_of_peer(selection->call->executor, peer);
    return select_client(selection, &status);
}

static int64_t select_all(struct call *call, const struct filter *filter, struct buffer *text) {
    struct selection selection = {call, filter, text};
    for (struct session *client = clients_next(call->executor, NULL), *next; client; client = next) {
        next = clients_next(call->executor, client);
        if (filter->id && session_id(client) != (uint64_t)filter->id)
            continue; /* a status takes system calls */
        struct client_status status = client_status(client);
        if (!select_client(&selection, &status)) continue;
        if (client == call->session)
            session_quit(client);
        else
            client_close(client);
    }
    replication_visit_peers(call_replication(call), select_peer, &selection);
    return selection.count;
}

static int compare_id(const void *id, const void *client) {
    uint64_t wanted = *(const uint64_t *)id, found = session_id(*(struct session *const *)client);
    if (wanted == found) return 0;
    return wanted < found ? -1 : 1;
}

static void list_by_id(struct call *call, struct buffer *text) {
    struct session **clients = calloc(clients_count(call->executor) + 1, sizeof(struct session *));
    if (!clients) {
        call_out_of_memory(call);
        return;
    }
    size_t count = 0;
    for (struct session *client = NULL; (client = clients_next(call->executor, client));)
        clients[count++] = client;
    for (size_t i = 3; i < call->argc; i++) {
        int64_t id;
        if (!parse_int64(call->argv[i], &id)) {
            call_error(call, "ERR Invalid client ID");
            break;
        }
        struct session **found =
            bsearch(&(uint64_t){(uint64_t)id}, clients, count, sizeof(struct session *), compare_id);
        struct selection selection = {call, &(struct filter){.id = id}, text};
        if (found)
            describe_session(text, *found);
        else if (id > 0)
            replication_visit_peers(call_replication(call), select_peer, &selection);
    }
    free(clients);
}

static void run_list(struct call *call) {
    struct filter filter = {.includes_caller = true};
    struct buffer text = {0};
    if (call->argc == 2) {
        select_all(call, &filter, &text);
    } else if (call->argc == 4 && slice_is(call->argv[2], "type")) {
        if (parse_type(call, call->argv[3], &filter)) select_all(call, &filter, &text);
    } else if (call->argc > 3 && slice_is(call->argv[2], "id")) {
        list_by_id(call, &text);
    } else {
        call_error(call, SYNTAX_ERROR);
    }
    if (call->failed)
        buffer_release(&text);
    else
        call_reply_text(call, &text);
}

static void parse_kill_filter(struct call *call, struct slice name, struct slice value,
                              struct filter *filter) {
    if (slice_is(name, "id")) {
        if (!parse_int64(value, &filter->id) || filter->id < 1)
            call_error(call, "ERR client-id should be greater than 0");
    } else if (slice_is(name, "type")) {
        parse_type(call, value, filter);
    } else if (slice_is(name, "addr")) {
        filter->address = value;
    } else if (slice_is(name, "laddr")) {
        filter->local_address = value;
    } else if (slice_is(name, "user")) {
        filter->user = users_find(access_users(call->executor), value);
        if (!filter->user) call_error(call, "ERR No such user '%.*s'", SLICE_ARGS(value, 128));
    } else if (slice_is(name, "skipme") && (slice_is(value, "yes") || slice_is(value, "no"))) {
        filter->includes_caller = slice_is(value, "no");
    } else {
        call_error(call, SYNTAX_ERROR);
    }
}

static void kill_by_address(struct call *call) {
    if (select_all(call, &(struct filter){.address = call->argv[2], .includes_caller = true}, NULL) > 0)
        reply_ok(call->reply);
    else
        call_error(call, "ERR No such client");
}

static void run_kill(struct call *call) {
    if (call->argc == 3) {
        kill_by_address(call);
        return;
    }
    struct filter filter = {0};
    for (size_t i = 2; i < call->argc && !call->failed; i += 2) {
        if (i + 1 < call->argc)
            parse_kill_filter(call, call->argv[i], call->argv[i + 1], &filter);
        else
            call_error(call, SYNTAX_ERROR);
    }
    if (!call->failed) reply_integer(call->reply, select_all(call, &filter, NULL));
}

static void run_pause(struct call *call) {
    int64_t ms;
    bool is_for_writes = call->argc == 4 && slice_is(call->argv[3], "write");
    if (call->argc > 4) {
        call_unknown_subcommand(call);
    } else if (call->argc == 4 && !is_for_writes && !slice_is(call->argv[3], "all")) {
        call_error(call, "ERR CLIENT PAUSE mode must be WRITE or ALL");
    } else if (call_parse_milliseconds(call, call->argv[2], &ms)) {
        pause_begin(call->executor, is_for_writes ? PAUSE_WRITES : PAUSE_ALL, ms);
        reply_ok(call->reply);
    }
}

static void run_unpause(struct call *call) {
    pause_end(call->executor);
    reply_ok(call->reply);
}

static void run_unblock(struct call *call) {
    int64_t id;
    bool with_error = call->argc == 4 && slice_is(call->argv[3], "error");
    if (call->argc > 4) {
        call_unknown_subcommand(call);
    } else if (call->argc == 4 && !with_error && !slice_is(call->argv[3], "timeout")) {
        call_error(call, "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    } else if (call_parse_integer(call, call->argv[2], &id)) {
        struct session *client = clients_find(call->executor, (uint64_t)id);
        reply_integer(call->reply, client && client_unblock(client, with_error));
    }
}

static void run_reply(struct call *call) {
    struct slice word = call->argv[2];
    if (slice_is(word, "on"))
        call_set_muting(call, MUTE_NOTHING);
    else if (slice_is(word, "off"))
        call_set_muting(call, MUTE_ALL);
    else if (!slice_is(word, "skip"))
        call_error(call, SYNTAX_ERROR);
    else if (muting_mode(call->session) != MUTE_ALL)
        call_set_muting(call, MUTE_NEXT);
    if (!call->failed) reply_ok(call->reply);
}

static void run_no_evict(struct call *call) {
    if (!slice_is(call->argv[2], "on") && !slice_is(call->argv[2], "off")) {
        call_error(call, SYNTAX_ERROR);
        return;
    }
    session_set_spared(call->session, slice_is(call->argv[2], "on"));
    reply_ok(call->reply);
}

enum { OWN = COMMAND_NO_SCRIPT, OTHERS = COMMAND_NO_SCRIPT | COMMAND_ADMIN };

static const struct command subcommands[] = {
    {"id", 2, OWN, NO_KEYS, run_id, "", "Returns the connection's ID."},
    {"setname", 3, OWN, NO_KEYS, run_setname, "name", "Names the connection."},
    {"getname", 2, OWN, NO_KEYS, run_getname, "", "Returns the connection's name."},
    {"setinfo", 4, OWN, NO_KEYS, run_setinfo, "LIB-NAME|LIB-VER value", "Says which client library this is."},
    {"info", 2, OWN, NO_KEYS, run_info, "", "Describes the connection."},
    {"list", -2, OTHERS, NO_KEYS, run_list, "[TYPE type|ID id [id ...]]", "Describes every connection."},
    {"kill", -3, OTHERS, NO_KEYS, run_kill,
     "[ip:port] [ID id] [TYPE type] [USER name] [ADDR ip:port] [LADDR ip:port] [SKIPME yes|no]",
     "Closes connections."},
    {"pause", -3, OTHERS, NO_KEYS, run_pause, "timeout [WRITE|ALL]",
     "Makes all requests, or writes, wait for a while."},
    {"unpause", 2, OTHERS, NO_KEYS, run_unpause, "", "Ends a pause."},
    {"unblock", -3, OTHERS, NO_KEYS, run_unblock, "id [TIMEOUT|ERROR]", "Ends a client's blocking command."},
    {"reply", 3, OWN | COMMAND_NO_MULTI, NO_KEYS, run_reply, "ON|OFF|SKIP",
     "Turns the connection's replies off or on."},
    {"no-evict", 3, OTHERS, NO_KEYS, run_no_evict, "ON|OFF",
     "Exempts the connection from maxmemory-clients."},
    {"tracking", -3, OWN, NO_KEYS, caching_run_tracking,
     "ON|OFF [REDIRECT id] [BCAST] [PREFIX prefix [PREFIX prefix ...]] [OPTIN] [OPTOUT] [NOLOOP]",
     "Asks to be told when keys that it has cached change."},
    {"caching", 3, OWN, NO_KEYS, caching_run_caching, "YES|NO",
     "Says whether the next command's keys are cached."},
    {"getredir", 2, OWN, NO_KEYS, caching_run_getredir, "", "Returns the ID that invalidations are sent to."},
    {"trackinginfo", 2, OWN, NO_KEYS, caching_run_trackinginfo, "", "Describes the connection's tracking."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command client_commands[] = {
    {"client", -2, 0, NO_KEYS, NULL, "", "Manages connections.", subcommands},
    {0},
};
