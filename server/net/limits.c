/* The bounds on what connections can make the server hold, and for how long. */
#include <assert.h>
#include <inttypes.h>

#include "server/net/internal.h"
#include "server/observe/report.h"
#include "server/os/tick.h"

#define INPUT_LIMIT_BEFORE_AUTH (1 * MIB)
#define LEAST_LIMIT_FOR_ALL (128 * KIB)

enum {
    IDLE_BUFFER_MS = 500,
    MOST_HELD_REQUESTS = 4096, /* each of which becomes a long error if the log fails */
};

/* Pausing. */

/* Running a request frees its bytes, so its reply may take their place, and as much again. */
static size_t output_paid_for(const struct connection *connection) {
    size_t offered = connection->visit.offered_bytes;
    size_t run_bytes = offered - MIN(connection->input.unread.length, offered);
    return connection->output_credit + 2 * run_bytes;
}

void limits_credit_output(struct connection *connection) {
    connection->output_credit = MIN(output_paid_for(connection), outflow_unsent_bytes(&connection->output));
}

const struct output_limit *limits_on_output(const struct connection *connection) {
    enum client_class class = connection->terms.is_pushed_to ? CLASS_PUBSUB : CLASS_NORMAL;
    return &connection->network->settings->output_limits[class];
}

static bool is_past_half_of(size_t bytes, size_t limit) {
    return limit > 0 && bytes >= limit / 2;
}

static bool output_nears_a_limit(const struct connection *connection) {
    const struct settings *settings = connection->network->settings;
    const struct output_limit *limit = limits_on_output(connection);
    size_t unsent = outflow_unsent_bytes(&connection->output);
    return is_past_half_of(unsent, (size_t)limit->hard_bytes) ||
           is_past_half_of(unsent, (size_t)limit->soft_bytes) ||
           is_past_half_of(unsent, (size_t)settings->client_query_buffer_limit) ||
           is_past_half_of(unsent, settings_limit_for_clients(settings));
}

/* A pause holds requests in place of their replies. That pays only once the replies have proved the larger,
 * and no longer when the requests behind them have piled up to several times their size. It is always better
 * than being closed. */
NEVER_INLINE bool limits_want_pause(const struct connection *connection) {
    size_t unsent = outflow_unsent_bytes(&connection->output);
    if (connection->terms.is_pushed_to) return false; /* or a subscriber that lags could not unsubscribe */
    if (output_nears_a_limit(connection)) return true;
    return unsent >= OUTPUT_PAUSE_BYTES + output_paid_for(connection) &&
           unsent >= connection->input.unread.length / 4;
}

/* Held replies wait for the server and not for the peer, so the session stops before they near a limit. Only
 * one reply that is itself over half a limit can take it past. */
bool limits_want_release(const struct connection *connection) {
    const struct outflow *output = &connection->output;
    const struct network *network = connection->network;
    if (!outflow_is_holding(output)) return false;
    if (connection->requests_run - output->held_from.request >= MOST_HELD_REQUESTS) return true;
    if (outflow_held_bytes(output) >= OUTPUT_PAUSE_BYTES) return true;
    return output_nears_a_limit(connection) ||
           is_past_half_of(network->evictable_bytes, settings_limit_for_clients(network->settings));
}

/* Closing. */

static bool input_is_past_limit(const struct connection *connection) {
    const struct inflow *input = &connection->input;
    size_t limit = connection_needs_auth(connection)
                       ? INPUT_LIMIT_BEFORE_AUTH
                       : (size_t)connection->network->settings->client_query_buffer_limit;
    return input->unread.length + request_parser_argument_bytes(&input->parser) +
               connection->terms.queued_bytes >
           limit;
}

/* Why it has to be closed, or NULL. */
static const char *find_breach(const struct connection *connection) {
    const struct outflow *output = &connection->output;
    size_t output_limit = (size_t)limits_on_output(connection)->hard_bytes;
    if (UNLIKELY(input_is_past_limit(connection))) return "its input has passed client-query-buffer-limit";
    if (output_limit && (output->reply.bytes.failed || outflow_unsent_bytes(output) > output_limit))
        return "its output has passed client-output-buffer-limit";
    return output->reply.bytes.failed ? "there is no memory for its output" : NULL;
}

/* So that not even one command can build a reply far past a limit. */
static void cap_reply_buffer(struct connection *connection) {
    struct outflow *output = &connection->output;
    size_t own_limit = (size_t)limits_on_output(connection)->hard_bytes;
    size_t shared_limit =
        connection->terms.is_spared ? 0 : settings_limit_for_clients(connection->network->settings);
    size_t longest = own_limit ? own_limit + REPLY_HEADER_MAX + 2 : shared_limit;
    if (longest == 0) {
        output->reply.bytes.limit = 0;
        return;
    }
    size_t room = longest > output->outbox.unsent_bytes ? longest - output->outbox.unsent_bytes : 1;
    output->reply.bytes.limit = output->sent + room;
}

void limits_forget(struct connection *connection) {
    assert(connection->network->counted_bytes >= connection->counted_bytes);
    connection->network->counted_bytes -= connection->counted_bytes;
    connection->network->evictable_bytes -= connection->evictable_bytes;
    connection->counted_bytes = connection->evictable_bytes = 0;
}

static void recount(struct connection *connection) {
    limits_forget(connection);
    connection->counted_bytes = sizeof *connection + connection->terms.session_bytes +
                                request_parser_argument_bytes(&connection->input.parser) +
                                buffer_resident_size(&connection->input.kept) +
                                buffer_resident_size(&connection->output.reply.bytes) +
                                connection->output.outbox.memory;
    connection->evictable_bytes = connection->terms.is_spared ? 0 : connection->counted_bytes;
    connection->network->counted_bytes += connection->counted_bytes;
    connection->network->evictable_bytes += connection->evictable_bytes;
}

static void close_largest(struct network *network) {
    struct connection *largest = NULL;
    LIST_FOR_EACH (link, &network->connections) {
        struct connection *connection = CONTAINER_OF(link, struct connection, link);
        if (!largest || connection->evictable_bytes > largest->evictable_bytes) largest = connection;
    }
    assert(largest); /* only open connections are counted */
    network->stats->evicted_clients++;
    connection_close_for(largest,
                         "it is the largest, and all clients together have passed maxmemory-clients");
}

void limits_check(struct connection *connection) {
    struct network *network = connection->network;
    if (connection_is_closed(connection)) return;
    const char *breach = find_breach(connection);
    if (UNLIKELY(breach != NULL)) {
        connection_close_for(connection, breach);
        return;
    }
    cap_reply_buffer(connection);
    recount(connection);
    size_t limit = settings_limit_for_clients(network->settings);
    while (UNLIKELY(limit && network->evictable_bytes > MAX(limit, LEAST_LIMIT_FOR_ALL)))
        close_largest(network);
}

/* Time limits. */

static bool has_overstayed_soft_limit(struct connection *connection, uint64_t now_ms) {
    const struct output_limit *limit = limits_on_output(connection);
    size_t waiting_for_peer =
        outflow_unsent_bytes(&connection->output) - outflow_held_bytes(&connection->output);
    if (limit->soft_bytes == 0 || waiting_for_peer <= (size_t)limit->soft_bytes) {
        connection->over_soft_limit_ms = 0;
        return false;
    }
    if (connection->over_soft_limit_ms == 0) connection->over_soft_limit_ms = now_ms;
    return (now_ms - connection->over_soft_limit_ms) / 1000 >= (uint64_t)limit->soft_seconds;
}

static bool waits_for_server(const struct connection *connection) {
    return connection->terms.is_pushed_to || connection->state == CONNECTION_PAUSED ||
           connection->state == CONNECTION_PARKED || outflow_is_holding(&connection->output);
}

static void sweep(struct connection *connection, uint64_t now_ms) {
    const struct settings *settings = connection->network->settings;
    uint64_t idle_ms = now_ms - connection->active_ms, timeout_ms = (uint64_t)settings->timeout * 1000;
    if (timeout_ms && idle_ms > timeout_ms && !waits_for_server(connection)) {
        report_verbose(settings, "Closing client %" PRIu64 ": idle past the timeout", connection->id);
        connection_close(connection);
    } else if (has_overstayed_soft_limit(connection, now_ms)) {
        connection_close_for(connection, "its output has stayed past the soft client-output-buffer-limit");
    } else if (idle_ms > IDLE_BUFFER_MS) {
        inflow_release_if_empty(&connection->input);
        outflow_release_if_empty(&connection->output);
        limits_check(connection);
    }
}

/* The list rotates, so each connection is seen about once a second. */
void network_tick(struct network *network) {
    size_t count = network->descriptors->connections;
    for (size_t share = MIN(count, count / TICKS_PER_SECOND + 16);
         share > 0 && !list_is_empty(&network->connections); share--) {
        struct list *link = list_pop(&network->connections);
        list_append(&network->connections, link);
        sweep(CONTAINER_OF(link, struct connection, link), uv_now(network->loop));
    }
}
