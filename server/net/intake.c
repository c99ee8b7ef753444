/* Visits the ready connections: reads from them, parses their requests where they lie, and hands those over
 * in batches.
 *
 * A batch may span connections, so even requests that are not pipelined have their lookups prefetched
 * together. Parsing runs ahead of execution, but a connection's `unread` advances only as a request is run.
 * When one has to stop, the rest of its batched requests are skipped, and parsed again later. */
#include <stdlib.h>

#include "server/net/internal.h"
#include "server/net/ring.h"

#define SHARED_BUFFER_BYTES (256 * KIB)

enum {
    GROUP_CONNECTIONS = 32,    /* whose small reads are made in one system call */
    REQUESTS_PER_VISIT = 1024, /* to the end of a batch; so that an endless pipeline starves no one */
    REQUESTS_PER_FLUSH = 512,  /* replies leave during a long turn, and their clients work while we do */
};

struct intake {
    struct batch batch;
    struct connection *members[GROUP_CONNECTIONS]; /* whose visits end when the batch has run */
    size_t member_count, run_since_flush;
    size_t shared_used;
    char shared[SHARED_BUFFER_BYTES], small[GROUP_CONNECTIONS][SMALL_READ_BYTES];
};

struct intake *intake_create(void) {
    return calloc(1, sizeof(struct intake));
}

void intake_destroy(struct intake *intake) {
    if (intake) arguments_deinit(&intake->batch.arguments);
    free(intake);
}

uint64_t connection_requests_run(const struct connection *connection) {
    return connection->requests_run;
}

void connection_skip(struct connection *connection, size_t size) {
    connection->input.unread = slice_after(connection->input.unread, size);
}

void connection_consume(struct connection *connection, size_t size, uint64_t cycles) {
    connection_skip(connection, size);
    connection->requests_run++;
    connection->visit.cycles_left -= (int64_t)cycles;
}

static void begin_visit(struct intake *intake, struct connection *connection) {
    connection->visit.is_under_way = true;
    if (connection->input.state == INPUT_READABLE && connection_wants_input(connection))
        intake->shared_used += inflow_read(connection, intake->shared + intake->shared_used,
                                           SHARED_BUFFER_BYTES - intake->shared_used);
    connection->visit.offered_bytes = connection->input.unread.length;
}

static void end_visit(struct connection *connection) {
    limits_credit_output(connection);
    connection->visit =
        (struct visit){.cycles_left = stopwatch_cycles_in(connection->network->stopwatch, VISIT_US)};
    if (UNLIKELY(connection_is_closed(connection))) {
        inflow_discard(&connection->input);
        outflow_discard(connection);
        return;
    }
    inflow_keep_leftovers(connection);
    if (outflow_unsent_bytes(&connection->output) > 0) connection_send_later(connection);
    connection_update(connection);
}

static void run_batch(struct network *network, struct intake *intake) {
    struct batch *batch = &intake->batch;
    if (batch->count > 0) network->handler.run(network->handler.context, batch);
    intake->run_since_flush += batch->count;
    batch->count = 0;
    arguments_clear(&batch->arguments);
    for (size_t i = 0; i < intake->member_count; i++) end_visit(intake->members[i]);
    intake->member_count = 0;
}

enum stop {
    STOP_AT_END, /* of the whole requests */
    STOP_TO_RUN, /* the batch must run before more is added */
};

/* Adds requests to a batch that holds none of this connection's. */
static enum stop parse_requests(struct connection *connection, struct batch *batch) {
    struct inflow *input = &connection->input;
    struct request_limits limits = {connection->network->settings->proto_max_bulk_len,
                                    connection_needs_auth(connection)};
    for (struct slice rest = input->unread; rest.length > 0;) {
        if (UNLIKELY(batch->count == BATCH_REQUESTS || arguments_are_full(&batch->arguments)))
            return STOP_TO_RUN;
        struct batched *added = &batch->requests[batch->count];
        struct request_fault fault;
        enum request_result result =
            request_parse(&input->parser, rest, &limits, &batch->arguments, &added->request, &fault);
        if (UNLIKELY(result != REQUEST_COMPLETE)) {
            if (rest.length == input->unread.length) {
                inflow_stop_parsing(connection, result, &fault);
                return STOP_AT_END;
            }
            input->parser = (struct request_parser){0};
            return STOP_TO_RUN; /* what comes before it, such as AUTH, may change the verdict */
        }
        added->connection = connection;
        batch->count++;
        rest = slice_after(rest, added->request.size);
    }
    return STOP_AT_END;
}

/* Adds the connection's requests to the batch, running it whenever it fills. True if what is left must run
 * before any other connection joins.
 *
 * A request that runs for long serves the others with network_serve_nested, which cannot reach those that are
 * in its batch. So it never shares one. */
static bool take_requests(struct network *network, struct intake *intake, struct connection *connection) {
    struct batch *batch = &intake->batch;
    for (size_t taken = 0; taken < REQUESTS_PER_VISIT && connection_can_start_batch(connection);) {
        size_t first = batch->count;
        enum stop stop = parse_requests(connection, batch);
        size_t long_one = network->handler.identify(network->handler.context, batch, first);
        bool has_long_one = long_one < batch->count;
        if (has_long_one && intake->member_count > 0) {
            batch->count = long_one;
            stop = STOP_TO_RUN;
        }
        if (stop == STOP_AT_END) return has_long_one;
        taken += batch->count - first;
        run_batch(network, intake);
    }
    return false;
}

static void finish_batch(struct network *network, struct intake *intake) {
    run_batch(network, intake);
    intake->shared_used = 0;
    if (intake->run_since_flush >= REQUESTS_PER_FLUSH) {
        intake->run_since_flush = 0;
        network_flush(network);
    }
    network->events.between_batches(network->events.context);
}

static bool batch_should_take_more(const struct intake *intake) {
    if (intake->batch.count == 0) return false; /* its members have nothing to wait for */
    return intake->batch.count < BATCH_REQUESTS / 2 &&
           intake->shared_used <= SHARED_BUFFER_BYTES - 2 * READ_BYTES;
}

static bool suits_small_read(const struct connection *connection) {
    const struct inflow *input = &connection->input;
    if (connection->transport.tls || input->comes_in_bulk || input->unread.length > 0) return false;
    return input->state == INPUT_READABLE && connection_wants_input(connection);
}

/* Reads for those of the next connections that tend to send little, all at once. */
static void read_for_group(struct network *network, struct intake *intake, struct list *queue) {
    struct ring_transfer reads[GROUP_CONNECTIONS];
    struct connection *readers[GROUP_CONNECTIONS];
    size_t count = 0, seen = 0;
    for (struct list *link = queue->next; link != queue && seen < GROUP_CONNECTIONS;
         link = link->next, seen++) {
        struct connection *connection = CONTAINER_OF(link, struct connection, ready_link);
        if (!suits_small_read(connection)) continue;
        reads[count] =
            (struct ring_transfer){connection->transport.fd, {intake->small[count], SMALL_READ_BYTES}, 0};
        readers[count++] = connection;
    }
    if (count < ring_least_batch(network->ring)) return;
    ring_transfer_all(&network->ring, RING_RECEIVE, reads, count);
    for (size_t i = 0; i < count; i++)
        inflow_take_read(readers[i], reads[i].bytes.data, transport_outcome(reads[i].result));
}

static void serve_group(struct network *network, struct intake *intake, struct list *queue) {
    if (network->ring) read_for_group(network, intake, queue);
    for (size_t served = 0; served < GROUP_CONNECTIONS && !list_is_empty(queue); served++) {
        struct connection *connection = CONTAINER_OF(list_pop(queue), struct connection, ready_link);
        begin_visit(intake, connection);
        bool must_run_alone =
            connection->input.may_have_request && take_requests(network, intake, connection);
        intake->members[intake->member_count++] = connection;
        if (must_run_alone || !batch_should_take_more(intake)) finish_batch(network, intake);
    }
    finish_batch(network, intake);
}

void intake_serve(struct network *network, struct intake *intake) {
    struct list queue;
    list_move(&queue, &network->ready);
    intake->run_since_flush = 0;
    while (!list_is_empty(&queue)) serve_group(network, intake, &queue);
}
