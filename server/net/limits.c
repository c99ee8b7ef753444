/* The bounds on what clients can make the server hold, and for how long. */
#include <inttypes.h>

#include "server/net/connection.h"
#include "server/server.h"

#define INPUT_LIMIT_BEFORE_AUTH (1 * MIB)

enum { IDLE_BUFFER_MS = 500 };

void client_close_for(struct client *client, const char *reason) {
    if (client->is_closed) return;
    report_warning(client->server, "Closing client %" PRIu64 " at %s: %s", client->id,
                   client_peer_address(client).text, reason);
    client_close(client);
}

/* Running a request frees its bytes, so its reply may take their place, and as much again. */
static size_t output_paid_for(const struct client *client) {
    size_t run_bytes = client->offered_bytes - MIN(client->unread.length, client->offered_bytes);
    return client->output_credit + 2 * run_bytes;
}

void client_credit_output(struct client *client) {
    client->output_credit = MIN(output_paid_for(client), client_unsent_bytes(client));
    client->offered_bytes = 0;
}

const struct output_limit *client_output_limit(const struct client *client) {
    return &client->server->settings.output_limits[client_is_pushed_to(client) ? CLASS_PUBSUB : CLASS_NORMAL];
}

/* 0 for none. */
static size_t limit_for_all(const struct settings *settings) {
    int64_t limit = settings->maxmemory_clients;
    return (size_t)(limit >= 0 ? limit : settings->maxmemory / 100 * -limit);
}

static bool is_past_half_of(size_t bytes, size_t limit) {
    return limit > 0 && bytes >= limit / 2;
}

static bool output_nears_a_limit(const struct client *client) {
    const struct output_limit *limit = client_output_limit(client);
    size_t unsent = client_unsent_bytes(client);
    return is_past_half_of(unsent, (size_t)limit->hard_bytes) ||
           is_past_half_of(unsent, (size_t)limit->soft_bytes) ||
           is_past_half_of(unsent, (size_t)client->settings->client_query_buffer_limit) ||
           is_past_half_of(unsent, limit_for_all(client->settings));
}

/* A pause holds requests in place of their replies. That pays only once the replies have proved the larger,
 * and no longer when the requests behind them have piled up to several times their size. It is always better
 * than being closed. A subscriber is never paused, or one that lags could not unsubscribe. */
bool client_is_cheaper_to_pause(const struct client *client) {
    size_t unsent = client_unsent_bytes(client);
    if (client_is_pushed_to(client)) return false;
    if (output_nears_a_limit(client)) return true;
    return unsent >= OUTPUT_PAUSE_BYTES + output_paid_for(client) && unsent >= client->unread.length / 4;
}

static void evict_largest(struct server *server) {
    struct client *largest = NULL;
    LIST_FOR_EACH (link, &server->network.clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        if (!largest || client->accounted_bytes > largest->accounted_bytes) largest = client;
    }
    if (!largest) return;
    server->stats.evicted_clients++;
    client_close_for(largest, "it is the largest, and all clients together have passed maxmemory-clients");
}

/* A large buffer doubles as it grows, but only the part in use is resident. */
static size_t resident_size(const struct buffer *buffer) {
    return MIN(buffer->capacity, buffer->length + MIB);
}

void client_check_limits(struct client *client) {
    if (client->is_closed) return;
    struct server *server = client->server;
    size_t input_limit = client_needs_auth(client) ? INPUT_LIMIT_BEFORE_AUTH
                                                   : (size_t)server->settings.client_query_buffer_limit;
    size_t arguments = request_parser_argument_bytes(&client->parser);
    size_t output_limit = (size_t)client_output_limit(client)->hard_bytes,
           total_limit = limit_for_all(&server->settings);
    if (UNLIKELY(client->unread.length + arguments + client->transaction.queue.length > input_limit)) {
        client_close_for(client, "its input has passed client-query-buffer-limit");
        return;
    }
    if (UNLIKELY(client->reply.bytes.failed ||
                 (output_limit && client_unsent_bytes(client) > output_limit))) {
        client_close_for(client, output_limit ? "its output has passed client-output-buffer-limit"
                                              : "there is no memory for its output");
        return;
    }
    /* So that not even one command can build a reply far past a limit. */
    size_t longest_output = output_limit ? output_limit + REPLY_HEADER_MAX + 2 : total_limit;
    size_t room =
        longest_output > client->outbox.unsent_bytes ? longest_output - client->outbox.unsent_bytes : 1;
    client->reply.bytes.limit = longest_output ? client->sent + room : 0;

    size_t bytes = sizeof *client + arguments + resident_size(&client->input) +
                   resident_size(&client->reply.bytes) + client->outbox.held_bytes +
                   resident_size(&client->transaction.queue) + client->channels.bytes +
                   client->patterns.bytes + client->watches.bytes;
    server->network.client_bytes += bytes - client->accounted_bytes;
    client->accounted_bytes = bytes;
    while (UNLIKELY(total_limit && server->network.client_bytes > MAX(total_limit, 128 * KIB)))
        evict_largest(server);
}

static bool has_overstayed_soft_limit(struct client *client, uint64_t now_ms) {
    const struct output_limit *limit = client_output_limit(client);
    if (limit->soft_bytes == 0 || client_unsent_bytes(client) <= (size_t)limit->soft_bytes) {
        client->over_soft_limit_ms = 0;
        return false;
    }
    if (client->over_soft_limit_ms == 0) client->over_soft_limit_ms = now_ms;
    return (now_ms - client->over_soft_limit_ms) / 1000 >= (uint64_t)limit->soft_seconds;
}

static void sweep(struct client *client, uint64_t now_ms) {
    struct server *server = client->server;
    uint64_t idle_ms = now_ms - client->active_ms, timeout_ms = (uint64_t)server->settings.timeout * 1000;
    bool is_listening = client_is_pushed_to(client) || client->wait != WAIT_FOR_NOTHING;
    if (timeout_ms && idle_ms > timeout_ms && !is_listening) {
        report_verbose(server, "Closing client %" PRIu64 ": idle past the timeout", client->id);
        client_close(client);
    } else if (has_overstayed_soft_limit(client, now_ms)) {
        client_close_for(client, "its output has stayed past the soft client-output-buffer-limit");
    } else if (idle_ms > IDLE_BUFFER_MS) {
        if (client->unread.length == 0) buffer_release(&client->input);
        if (client->reply.bytes.length == 0) buffer_release(&client->reply.bytes);
        client_check_limits(client);
    }
}

/* The list turns as a ring, so each client is seen about once a second. */
void clients_sweep(struct server *server) {
    struct network *network = &server->network;
    size_t share = MIN(network->client_count, network->client_count / TICKS_PER_SECOND + 16);
    for (; share > 0 && network->client_count > 0; share--) {
        struct list *link = list_pop(&network->clients);
        list_append(&network->clients, link);
        sweep(CONTAINER_OF(link, struct client, link), uv_now(&server->loop));
    }
}
