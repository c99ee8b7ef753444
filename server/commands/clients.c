/* CLIENT: naming, listing and closing connections. */
#include "server/commands/clients.h"

#include <inttypes.h>
#include <stdlib.h>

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

bool call_set_label(struct call *call, char **label, struct slice text) {
    char *copy = text.length > 0 ? strndup(text.data, text.length) : NULL;
    if (text.length > 0 && !copy) {
        call_out_of_memory(call);
        return false;
    }
    free(*label);
    *label = copy;
    return true;
}

static void run_id(struct call *call) {
    reply_integer(call->reply, (int64_t)call->client->id);
}

static void run_setname(struct call *call) {
    if (call_check_client_name(call, call->argv[2]) &&
        call_set_label(call, &call->client->name, call->argv[2]))
        reply_ok(call->reply);
}

static void run_getname(struct call *call) {
    if (call->client->name)
        reply_text(call->reply, call->client->name);
    else
        reply_null(call->reply);
}

static void run_setinfo(struct call *call) {
    bool is_name = slice_is(call->argv[2], "lib-name");
    if (!is_name && !slice_is(call->argv[2], "lib-ver"))
        call_error(call, "ERR Unrecognized option '%.*s'", SLICE_ARGS(call->argv[2], 128));
    else if (check_label(call, call->argv[3], is_name ? "lib-name" : "lib-ver") &&
             call_set_label(call, is_name ? &call->client->library_name : &call->client->library_version,
                            call->argv[3]))
        reply_ok(call->reply);
}

static const char *or_empty(const char *label) {
    return label ? label : "";
}

static void describe_flags(struct buffer *out, const struct client *client) {
    size_t start = out->length;
    if (client->is_monitor) buffer_append_byte(out, 'O');
    if (client_subscriptions(client) > 0) buffer_append_byte(out, 'P');
    if (client->transaction.is_open) buffer_append_byte(out, 'x');
    if (client->wait != WAIT_FOR_NOTHING) buffer_append_byte(out, 'b');
    if (client->transaction.watch_tripped) buffer_append_byte(out, 'd');
    if (client->is_closing) buffer_append_byte(out, 'c');
    if (out->length == start) buffer_append_byte(out, 'N');
}

static void describe(struct buffer *out, const struct client *client) {
    uint64_t now_ms = uv_now(&client->server->loop);
    buffer_printf(
        out,
        "id=%" PRIu64 " addr=%s laddr=%s fd=%d name=%s age=%" PRIu64 " idle=%" PRIu64 " flags=", client->id,
        client_peer_address(client).text, client_local_address(client).text, client->fd,
        or_empty(client->name), (now_ms - client->created_ms) / 1000, (now_ms - client->active_ms) / 1000);
    describe_flags(out, client);
    buffer_printf(out,
                  " db=%u sub=%zu psub=%zu ssub=0 multi=%" PRId64
                  " qbuf=%zu qbuf-free=%zu argv-mem=0 multi-mem=%zu obl=%zu oll=0 omem=%zu tot-mem=%zu",
                  client->db, client->channels.count, client->patterns.count,
                  client->transaction.is_open ? (int64_t)client->transaction.count : -1,
                  client->unread.length, client->input.capacity - client->input.length,
                  client->transaction.queue.length, client_unsent_bytes(client), client_unsent_bytes(client),
                  client->accounted_bytes);
    buffer_printf(out, " events=%s%s cmd=%s user=default redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
                  client->polled & UV_READABLE ? "r" : "", client->polled & UV_WRITABLE ? "w" : "",
                  client->last_command ? client->last_command->name : "NULL", client->reply.resp3 ? 3 : 2,
                  or_empty(client->library_name), or_empty(client->library_version));
}

static void run_info(struct call *call) {
    struct buffer text = {0};
    describe(&text, call->client);
    call_reply_text(call, &text);
}

/* Each part that is given must match. */
struct filter {
    int64_t id;
    struct slice type, address, local_address;
    bool includes_caller;
};

static bool parse_type(struct call *call, struct slice type, struct filter *filter) {
    filter->type = type;
    if (!slice_is(type, "normal") && !slice_is(type, "pubsub") && !slice_is(type, "master") &&
        !slice_is(type, "replica") && !slice_is(type, "slave"))
        call_error(call, "ERR Unknown client type '%.*s'", SLICE_ARGS(type, 128));
    return !call->failed;
}

static bool passes(const struct call *call, const struct filter *filter, const struct client *client) {
    return (filter->includes_caller || client != call->client) &&
           (!filter->id || client->id == (uint64_t)filter->id) &&
           (!filter->type.data ||
            slice_is(filter->type, client_subscriptions(client) > 0 ? "pubsub" : "normal")) &&
           (!filter->address.data ||
            slice_equals(filter->address, slice_of(client_peer_address(client).text))) &&
           (!filter->local_address.data ||
            slice_equals(filter->local_address, slice_of(client_local_address(client).text)));
}

static int by_id(const void *a, const void *b) {
    uint64_t x = (*(struct client *const *)a)->id, y = (*(struct client *const *)b)->id;
    return (x > y) - (x < y);
}

static void list_by_id(struct call *call, struct client **clients, size_t count, struct buffer *text) {
    for (size_t i = 3; i < call->argc && !call->failed; i++) {
        int64_t id;
        if (!parse_int64(call->argv[i], &id)) call_error(call, "ERR Invalid client ID");
        struct client wanted = {.id = call->failed ? 0 : (uint64_t)id}, *key = &wanted;
        struct client **found = bsearch(&key, clients, count, sizeof(struct client *), by_id);
        if (found) describe(text, *found);
    }
}

static void run_list(struct call *call) {
    struct network *network = &call->server->network;
    struct filter filter = {.includes_caller = true};
    bool has_ids = call->argc > 3 && slice_is(call->argv[2], "id");
    if (call->argc == 4 && slice_is(call->argv[2], "type"))
        parse_type(call, call->argv[3], &filter);
    else if (call->argc != 2 && !has_ids)
        call_error(call, SYNTAX_ERROR);
    if (call->failed) return;

    size_t count = 0;
    struct client **clients = calloc(network->client_count + 1, sizeof(struct client *));
    struct buffer text = {.failed = !clients};
    if (clients) {
        LIST_FOR_EACH (link, &network->clients) clients[count++] = CONTAINER_OF(link, struct client, link);
        qsort(clients, count, sizeof(struct client *), by_id);
        if (has_ids) list_by_id(call, clients, count, &text);
    }
    for (size_t i = 0; i < count && !has_ids; i++)
        if (passes(call, &filter, clients[i])) describe(&text, clients[i]);
    free(clients);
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
        if (!slice_equals(value, SLICE("default")))
            call_error(call, "ERR No such user '%.*s'", SLICE_ARGS(value, 128));
    } else if (slice_is(name, "skipme") && (slice_is(value, "yes") || slice_is(value, "no"))) {
        filter->includes_caller = slice_is(value, "no");
    } else {
        call_error(call, SYNTAX_ERROR);
    }
}

static void run_kill(struct call *call) {
    bool by_address_alone = call->argc == 3;
    struct filter filter = by_address_alone
                               ? (struct filter){.address = call->argv[2], .includes_caller = true}
                               : (struct filter){0};
    for (size_t i = 2; !by_address_alone && i < call->argc && !call->failed; i += 2) {
        if (i + 1 < call->argc)
            parse_kill_filter(call, call->argv[i], call->argv[i + 1], &filter);
        else
            call_error(call, SYNTAX_ERROR);
    }
    if (call->failed) return;
    int64_t killed = 0;
    LIST_FOR_EACH (link, &call->server->network.clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        if (!passes(call, &filter, client)) continue;
        if (client == call->client)
            client_close_when_sent(client);
        else
            client_close(client);
        killed++;
    }
    if (!by_address_alone)
        reply_integer(call->reply, killed);
    else if (killed)
        reply_ok(call->reply);
    else
        call_error(call, "ERR No such client");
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
    HELP_SUBCOMMAND,
    {0},
};

const struct command client_commands[] = {
    {"client", -2, 0, NO_KEYS, NULL, "", "Manages connections.", subcommands},
    {0},
};
