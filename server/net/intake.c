/* Reads from the ready clients, parses their requests where they lie, and runs them in batches.
 *
 * A batch may span clients, so even requests that are not pipelined have their lookups prefetched together.
 * Parsing runs ahead of execution, but a client's `unread` advances only as a request is run. When a client
 * has to stop, the rest of its batched requests are skipped, and parsed again later.
 *
 * Clients share one buffer to read into. Only what is left over is copied to a buffer of the client's own. */
#include <stdlib.h>

#include "server/execute/dispatch.h"
#include "server/net/ring.h"
#include "server/net/transport.h"

#define SHARED_BUFFER_BYTES (256 * KIB)
#define SMALL_READ_BYTES (8 * KIB)
#define KEPT_INPUT_BYTES (1 * MIB)

enum {
    BATCH_REQUESTS = 64,
    GROUP_CLIENTS = 32,       /* whose small reads are made in one system call */
    REQUESTS_PER_TURN = 1024, /* for one client, so that an endless pipeline starves no one */

    REQUESTS_PER_FLUSH = 512, /* replies leave during a long turn, and their clients work while we do */
};

struct batch {
    struct batched {
        struct client *client;
        struct command_entry *command;
        struct request request;
        struct key_hint *hint; /* NULL if it has no key */
    } requests[BATCH_REQUESTS];
    struct key_hint hints[BATCH_REQUESTS];
    size_t request_count, hint_count;
    struct arguments arguments;

    struct client *members[GROUP_CLIENTS]; /* read from, and not yet released */
    size_t member_count, run_since_flush;
    size_t shared_used;
    char shared[SHARED_BUFFER_BYTES], small[GROUP_CLIENTS][SMALL_READ_BYTES];
};

struct batch *batch_create(void) {
    return calloc(1, sizeof(struct batch));
}

void batch_destroy(struct batch *batch) {
    if (batch) arguments_deinit(&batch->arguments);
    free(batch);
}

/* A read whose reply would only be dropped. */
static inline bool is_pointless(const struct batched *batched) {
    const struct client *client = batched->client;
    return UNLIKELY(client->peer_is_gone) && !client->transaction.is_open && batched->command &&
           (batched->command->spec->flags & COMMAND_READS);
}

static void run_requests(struct server *server, struct batch *batch) {
    if (batch->request_count > 0) {
        keyspace_prefetch(batch->hints, batch->hint_count);
        dispatch_prepare(server);
    }
    for (const struct batched *b = batch->requests; b < batch->requests + batch->request_count; b++) {
        struct client *client = b->client;

        if (UNLIKELY(!client_can_run(client))) continue;
        if (LIKELY(b->request.count > 0) && !is_pointless(b) &&
            !dispatch(client, b->command, batch->arguments.items + b->request.first, b->request.count,
                      b->request.size, b->hint))
            continue;
        client->unread = slice_after(client->unread, b->request.size);
    }
    batch->run_since_flush += batch->request_count;
    batch->request_count = batch->hint_count = 0;
    arguments_clear(&batch->arguments);
}

static void refuse_input(struct client *client, const char *prefix, const char *text) {
    char line[128];
    snprintf(line, sizeof line, "%s%s", prefix, text);
    reply_line(&client->reply, '-', slice_of(line));
    stats_count_error(&client->server->stats, slice_of(line));
    client->unread = SLICE("");
    client_close_when_sent(client);
}

static void refuse_for_memory(struct client *client) {
    refuse_input(client, "OOM ", "not enough memory to read the request");
}

/* What a large request has left resident would not be counted, so the room goes too. */
static void drop_used_input(struct client *client) {
    struct buffer *input = &client->input;
    buffer_drop_front(input, input->length - client->unread.length);
    buffer_shrink(input, input->length + KEPT_INPUT_BYTES);
    client->unread = buffer_slice(input);
}

static void keep_leftovers(struct client *client) {
    struct buffer *input = &client->input;
    if (client->unread.length == 0 || client->is_closing) {
        buffer_reset(input, KEPT_INPUT_BYTES);
        client->unread = SLICE("");
        client->has_backlog = false;
    } else if (input->length == 0) {
        buffer_append(input, client->unread);
        client->unread = buffer_slice(input);
        if (input->failed) refuse_for_memory(client);
    } else if (input->length > KEPT_INPUT_BYTES && client->unread.length < input->length / 16) {
        drop_used_input(client);
    }
}

static void release(struct client *client) {
    client->is_being_served = false;
    client->cycles_left = client->server->turn_cycles;
    if (UNLIKELY(client->is_closed)) client_drop_buffers(client);
    client_credit_output(client);
    keep_leftovers(client);
    if (client_unsent_bytes(client) > 0 && (!client->socket_is_full || client->unconfirmed.ticket))
        client_flush_later(client);
    client_settle(client);
}

static void release_members(struct batch *batch) {
    for (size_t i = 0; i < batch->member_count; i++) release(batch->members[i]);
    batch->member_count = 0;
}

static ssize_t read_into_own_buffer(struct client *client) {
    struct buffer *input = &client->input;
    size_t kept = client->unread.length;
    /* Only once half has been used, so that each byte moves O(1) times. */
    if (input->length - kept >= kept) drop_used_input(client);
    ssize_t got = TRANSPORT_WOULD_BLOCK;
    if (buffer_reserve(input, READ_BYTES))
        got = transport_read(client, buffer_end(input), MIN(input->capacity - input->length - 1, MIB));
    if (got > 0) {
        input->length += (size_t)got;
        kept += (size_t)got;
    }
    client->unread = (struct slice){buffer_end(input) - kept, kept};
    if (input->failed) refuse_for_memory(client);
    return got;
}

static ssize_t read_into_shared_buffer(struct client *client, struct batch *batch) {
    char *start = batch->shared + batch->shared_used;
    ssize_t got = transport_read(client, start, SHARED_BUFFER_BYTES - batch->shared_used);
    if (got > 0) {
        client->unread = (struct slice){start, (size_t)got};
        batch->shared_used += (size_t)got;
    }
    return got;
}

static void after_read(struct client *client, ssize_t got) {
    struct server *server = client->server;
    if (got > 0) {
        client->has_backlog = true;
        client->sends_much = (size_t)got >= SMALL_READ_BYTES;
        client->active_ms = uv_now(&server->loop);
        server->stats.reads++;
        server->stats.input_bytes += (size_t)got;
        if (client->input.length > 0) client_check_limits(client);
    } else if (got != TRANSPORT_WOULD_BLOCK || client->peer_is_gone) {
        client->input_ended = true;
        client->peer_is_gone |= got == TRANSPORT_FAILED;
    }
}

static void receive(struct client *client, struct batch *batch) {
    client->is_readable = false;
    if (client->unread.length > 0) keep_leftovers(client); /* they may still be where its group read them */
    after_read(client, client->unread.length > 0 ? read_into_own_buffer(client)
                                                 : read_into_shared_buffer(client, batch));
}

/* Reads for those of the next clients that tend to send little, all at once. */
static void receive_for_group(struct server *server, struct batch *batch, struct list *turn) {
    struct ring_transfer reads[GROUP_CLIENTS];
    struct client *clients[GROUP_CLIENTS];
    size_t count = 0, seen = 0;
    for (struct list *link = turn->next; link != turn && seen < GROUP_CLIENTS; link = link->next, seen++) {
        struct client *client = clients[count] = CONTAINER_OF(link, struct client, ready_link);
        reads[count] = (struct ring_transfer){client->fd, {batch->small[count], SMALL_READ_BYTES}, 0};
        count += client->is_readable && !client->tls && !client->sends_much && client->unread.length == 0 &&
                 client_wants_input(client);
    }
    if (count < ring_least_batch(server->network.ring)) return;
    ring_transfer_all(&server->network.ring, RING_RECEIVE, reads, count);
    for (size_t i = 0; i < count; i++) {
        clients[i]->is_readable = false;
        if (reads[i].result > 0)
            clients[i]->unread = (struct slice){reads[i].bytes.data, (size_t)reads[i].result};
        after_read(clients[i], transport_outcome(reads[i].result));
    }
}

/* Completes the request that has just been parsed into the batch's next place. */
static void add_request(struct batch *batch, struct client *client, struct command_entry *command) {
    struct batched *added = &batch->requests[batch->request_count++];
    added->client = client;
    added->command = command;
    added->hint = NULL;
    size_t key_at = command ? (size_t)command->spec->keys.first : 0;
    if (key_at == 0 || key_at >= added->request.count) return;
    added->hint = &batch->hints[batch->hint_count++];
    added->hint->keys = client->keys;
    added->hint->db = client->db;
    added->hint->key = batch->arguments.items[added->request.first + key_at];
}

static void end_parsing(struct client *client, enum request_result result,
                        const struct request_fault *fault) {
    client->has_backlog = false;
    if (result == REQUEST_MALFORMED) refuse_input(client, "ERR Protocol error: ", fault->text);
    if (result == REQUEST_NO_MEMORY) refuse_for_memory(client);
}

enum stop {
    STOP_AT_END, /* of the whole requests, or of the client's turn */
    STOP_TO_RUN, /* the batch must run before more is added */
};

struct visit {
    struct client *client;
    size_t requests_left;
    bool holds_script;
};

/* Adds requests to a batch that holds none of this client's. */
static enum stop add_requests(struct visit *visit, struct batch *batch) {
    struct client *client = visit->client;
    const struct registry *registry = &client->server->registry;
    struct request_limits limits = {client->settings->proto_max_bulk_len, client_needs_auth(client)};
    for (struct slice rest = client->unread; rest.length > 0 && visit->requests_left > 0;
         visit->requests_left--) {
        if (UNLIKELY(batch->request_count == BATCH_REQUESTS || arguments_are_full(&batch->arguments)))
            return STOP_TO_RUN;
        struct request *request = &batch->requests[batch->request_count].request;
        struct request_fault fault;
        enum request_result result =
            request_parse(&client->parser, rest, &limits, &batch->arguments, request, &fault);
        if (UNLIKELY(result != REQUEST_COMPLETE)) {
            if (rest.length == client->unread.length) {
                end_parsing(client, result, &fault);
                return STOP_AT_END;
            }
            client->parser = (struct request_parser){0};
            return STOP_TO_RUN; /* what comes before it, such as AUTH, may change the verdict */
        }
        struct command_entry *command =
            request->count ? registry_find(registry, batch->arguments.items + request->first, request->count)
                           : NULL;
        if (UNLIKELY(command && (command->spec->flags & COMMAND_MAY_RUN_SCRIPT))) {
            /* A script may overrun, and must then find no other client's requests stuck behind it. */
            if (batch->member_count > 0) return STOP_TO_RUN;
            visit->holds_script = true;
        }
        add_request(batch, client, command);
        rest = slice_after(rest, request->size);
    }
    return STOP_AT_END;
}

/* Adds the client's requests to the batch, running it whenever it fills. True if it must run before any
 * other client joins. */
static bool take_requests(struct client *client, struct batch *batch) {
    struct visit visit = {client, REQUESTS_PER_TURN, false};
    while (client_can_run(client) && add_requests(&visit, batch) == STOP_TO_RUN) {
        run_requests(client->server, batch);
        release_members(batch);
    }
    return visit.holds_script;
}

static void finish_batch(struct server *server, struct batch *batch) {
    run_requests(server, batch);
    release_members(batch);
    batch->shared_used = 0;
    if (batch->run_since_flush >= REQUESTS_PER_FLUSH) {
        batch->run_since_flush = 0;
        outflow_flush(server);
    }
    turn_between_batches(server);
}

static bool batch_is_ripe(const struct batch *batch) {
    return batch->request_count == 0 || batch->request_count >= BATCH_REQUESTS / 2 ||
           batch->shared_used > SHARED_BUFFER_BYTES - 2 * READ_BYTES;
}

static void serve_group(struct server *server, struct batch *batch, struct list *turn) {
    if (server->network.ring) receive_for_group(server, batch, turn);
    for (size_t served = 0; served < GROUP_CLIENTS && !list_is_empty(turn); served++) {
        struct client *client = CONTAINER_OF(list_pop(turn), struct client, ready_link);
        client->is_being_served = true;
        if (client->is_readable && client_wants_input(client)) receive(client, batch);
        client->offered_bytes = client->unread.length;
        bool holds_script = client->has_backlog && take_requests(client, batch);
        batch->members[batch->member_count++] = client;
        if (holds_script || batch_is_ripe(batch)) finish_batch(server, batch);
    }
    finish_batch(server, batch);
}

void intake_serve(struct server *server) {
    /* A busy script's own batch is still in use. */
    struct batch *batch = server->script_is_busy ? server->network.busy_batch : server->network.batch;
    struct list turn;
    list_move(&turn, &server->network.ready);
    batch->run_since_flush = 0;
    while (!list_is_empty(&turn)) serve_group(server, batch, &turn);
}
