/* Sends replies: one write for each connection in a flush, and nothing that is held back. */
#include <assert.h>
#include <sys/uio.h>

#include "server/net/internal.h"
#include "server/net/ring.h"
#include "storage/file.h"

#define KEPT_OUTPUT_BYTES (1 * MIB)
#define DOWNLOAD_PIECE_BYTES (128 * KIB)

/* From here on, malloc gives a buffer back to the system when it is freed. */
#define OUTBOX_PART_BYTES (4 * MIB)

void outflow_init(struct outflow *output) {
    *output =
        (struct outflow){.state = OUTPUT_FLOWING, .held_from.position = NOTHING_HELD, .download.fd = -1};
    outbox_init(&output->outbox);
}

static void set_blocked(struct outflow *output, bool is_blocked) {
    if (output->state != OUTPUT_BROKEN) output->state = is_blocked ? OUTPUT_BLOCKED : OUTPUT_FLOWING;
}

void outflow_note_writable(struct outflow *output) {
    set_blocked(output, false);
}

void outflow_break(struct outflow *output) {
    output->state = OUTPUT_BROKEN;
}

struct reply *connection_reply(struct connection *connection) {
    return &connection->output.reply;
}

/* Holding. */

/* Where in the reply buffer the held bytes begin; its length if there are none. */
static size_t held_start(const struct outflow *output) {
    if (LIKELY(!outflow_is_holding(output))) return output->reply.bytes.length;
    if (output->held_from.position < output->reply_position)
        return 0; /* discarded, since the peer has gone */
    return output->held_from.position - output->reply_position;
}

size_t outflow_held_bytes(const struct outflow *output) {
    return output->reply.bytes.length - held_start(output);
}

struct reply_place connection_place_of(const struct connection *connection, size_t mark) {
    return (struct reply_place){connection->output.reply_position + mark, connection->requests_run};
}

void connection_hold_from(struct connection *connection, struct reply_place place) {
    struct outflow *output = &connection->output;
    bool releases_some = outflow_is_holding(output);
    assert(!releases_some || place.position >= output->held_from.position);
    output->held_from = place;
    assert(output->sent <= held_start(output) && held_start(output) <= output->reply.bytes.length);
    /* Even if the socket is full, since its requests may have been waiting for this. */
    if (releases_some) connection_flush_later(connection);
}

void connection_release_all(struct connection *connection) {
    connection_hold_from(connection, (struct reply_place){.position = NOTHING_HELD});
}

uint64_t connection_discard_held(struct connection *connection) {
    struct outflow *output = &connection->output;
    uint64_t requests = connection->requests_run - output->held_from.request;
    assert(outflow_is_holding(output));
    buffer_rewind(&output->reply.bytes, held_start(output));
    connection_release_all(connection);
    return requests;
}

bool connection_take_back(struct connection *connection, size_t mark) {
    struct outflow *output = &connection->output;
    if (output->sent > mark || limits_on_output(connection)->hard_bytes > 0) {
        limits_check(connection); /* which finds that the buffer has failed */
        return false;
    }
    buffer_rewind(&output->reply.bytes, mark);
    return true;
}

/* The buffers. */

void outflow_split_backlog(struct connection *connection) {
    struct outflow *output = &connection->output;
    struct buffer *bytes = &output->reply.bytes;
    if (LIKELY(bytes->length < OUTBOX_PART_BYTES) || output->state != OUTPUT_BLOCKED) return;
    if (connection->visit.is_under_way || bytes->failed)
        return; /* a command may know its place in the buffer */

    /* What is held may yet be taken back, so it is copied to the new buffer; but only if it is the lesser
     * part. */
    size_t moved = held_start(output);
    if (output->sent >= moved || outflow_held_bytes(output) > moved) return;
    struct buffer held = {.limit = bytes->limit};
    if (moved < bytes->length) buffer_append(&held, slice_after(buffer_slice(bytes), moved));
    if (held.failed || !outbox_add(&output->outbox, bytes, output->sent, moved)) {
        buffer_release(&held);
        return;
    }
    *bytes = held;
    output->reply_position += moved;
    output->sent = 0;
}

void connection_push(struct connection *connection) {
    connection_send_later(connection);
    outflow_split_backlog(connection);
    limits_check(connection);
}

void outflow_release_if_empty(struct outflow *output) {
    if (output->reply.bytes.length == 0) buffer_release(&output->reply.bytes);
}

void outflow_discard(struct connection *connection) {
    struct outflow *output = &connection->output;
    outflow_end_download(connection);
    outbox_clear(&output->outbox);
    output->reply_position += output->reply.bytes.length;
    output->sent = 0;
    buffer_release(&output->reply.bytes);
}

/* Downloads. */

bool connection_is_sending_file(const struct connection *connection) {
    return connection->output.download.fd >= 0;
}

void connection_send_file(struct connection *connection, int fd, uint64_t size) {
    assert(!connection_is_sending_file(connection) && !connection_is_closed(connection));
    connection->output.download = (struct download){.fd = fd, .size = size};
    connection_close_when_sent(connection);
}

void outflow_end_download(struct connection *connection) {
    if (!connection_is_sending_file(connection)) return;
    closer_close(connection->network->closer, connection->output.download.fd);
    descriptors_remove_file(connection->network->descriptors);
    connection->output.download.fd = -1;
}

static void continue_download(struct connection *connection) {
    struct download *download = &connection->output.download;
    struct buffer *out = &connection->output.reply.bytes;
    size_t piece = MIN(download->size - download->offset, DOWNLOAD_PIECE_BYTES);
    if (!buffer_reserve(out, piece) ||
        !file_read_at(download->fd, buffer_end(out), piece, download->offset)) {
        connection_close_for(connection, "its RDB file could not be read back");
        return;
    }
    out->length += piece;
    download->offset += piece;
    if (download->offset == download->size) outflow_end_download(connection);
    connection_flush_later(connection);
}

/* Sending. */

/* What is to be sent next, which may not be all that can be. */
static struct slice next_to_send(const struct outflow *output) {
    if (UNLIKELY(output->outbox.unsent_bytes > 0)) return outbox_front(&output->outbox);
    return (struct slice){buffer_slice(&output->reply.bytes).data + output->sent,
                          held_start(output) - output->sent};
}

static void count_sent(struct connection *connection, size_t bytes) {
    connection_note_activity(connection);
    connection->network->stats->writes++;
    connection->network->stats->output_bytes += bytes;
}

static void after_send_from_outbox(struct connection *connection, size_t sent) {
    struct outflow *output = &connection->output;
    set_blocked(output, sent < outbox_front(&output->outbox).length);
    outbox_advance(&output->outbox, sent);
    connection_send_later(connection);
}

static void after_send_from_reply(struct connection *connection, size_t sent) {
    struct outflow *output = &connection->output;
    struct buffer *bytes = &output->reply.bytes;
    output->sent += sent;
    set_blocked(output, output->sent < held_start(output));

    size_t unsent = bytes->length - output->sent;
    if (LIKELY(unsent == 0)) {
        buffer_reset(bytes, KEPT_OUTPUT_BYTES);
    } else if (unsent <= output->sent && unsent <= KEPT_OUTPUT_BYTES) { /* so each byte moves O(1) times */
        buffer_drop_front(bytes, output->sent);
        buffer_shrink(bytes, KEPT_OUTPUT_BYTES);
    } else {
        return;
    }
    output->reply_position += output->sent;
    output->sent = 0;
    if (UNLIKELY(connection_is_sending_file(connection)) && unsent == 0) continue_download(connection);
}

static void after_send(struct connection *connection, ssize_t result) {
    if (UNLIKELY(connection_is_closed(connection))) return;
    size_t sent = result > 0 ? (size_t)result : 0;
    if (sent > 0) count_sent(connection, sent);
    if (UNLIKELY(result == TRANSPORT_FAILED))
        outflow_break(&connection->output);
    else if (UNLIKELY(connection->output.outbox.unsent_bytes > 0))
        after_send_from_outbox(connection, sent);
    else
        after_send_from_reply(connection, sent);
    connection_update(connection);
}

static void send_alone(struct connection *connection) {
    after_send(connection, transport_write(&connection->transport, next_to_send(&connection->output)));
}

static void send_together(struct network *network, struct connection **connections, size_t count) {
    size_t open = 0;
    for (size_t i = 0; i < count; i++) /* a later one's limits may have closed an earlier one */
        if (!connection_is_closed(connections[i])) connections[open++] = connections[i];

    if (!network->ring || open < ring_least_batch(network->ring)) {
        for (size_t i = 0; i < open; i++)
            if (!connection_is_closed(connections[i])) send_alone(connections[i]);
        return;
    }
    struct ring_transfer sends[RING_CAPACITY];
    for (size_t i = 0; i < open; i++)
        sends[i] =
            (struct ring_transfer){connections[i]->transport.fd, next_to_send(&connections[i]->output), 0};
    ring_transfer_all(&network->ring, RING_SEND, sends, open);
    for (size_t i = 0; i < open; i++) after_send(connections[i], transport_outcome(sends[i].result));
}

/* False if there is nothing to send, and then the connection has been seen to. */
static bool prepare_to_send(struct connection *connection) {
    if (UNLIKELY(connection->visit.is_under_way)) return false; /* flushed when its long request ends */
    if (UNLIKELY(connection_has_lost_peer(connection) || connection->output.reply.bytes.failed)) {
        connection_update(connection); /* which discards the output, or closes it */
        return false;
    }
    if (next_to_send(&connection->output).length > 0) return true;
    after_send(connection, 0);
    return false;
}

void network_flush(struct network *network) {
    network->events.before_sending(network->events.context);
    struct list queue;
    list_move(&queue, &network->unsent);
    struct connection *together[RING_CAPACITY];
    size_t count = 0;
    while (!list_is_empty(&queue)) {
        struct connection *connection = CONTAINER_OF(list_pop(&queue), struct connection, unsent_link);
        if (!prepare_to_send(connection)) continue;
        if (connection->transport.tls || !network->ring)
            send_alone(connection);
        else
            together[count++] = connection;
        if (count < RING_CAPACITY) continue;
        send_together(network, together, count);
        count = 0;
    }
    send_together(network, together, count);
}

static bool can_send_now(const struct connection *connection) {
    const struct outflow *output = &connection->output;
    if (connection_is_closed(connection) || connection->transport.tls || output->state != OUTPUT_FLOWING)
        return false;
    return output->outbox.unsent_bytes == 0 && !outflow_is_holding(output) && !output->reply.bytes.failed;
}

bool connection_send_bulk(struct connection *connection, struct slice value) {
    struct outflow *output = &connection->output;
    if (!can_send_now(connection)) return false;
    reply_header(&output->reply, '$', (int64_t)value.length);
    if (output->reply.bytes.failed) return true;
    struct slice parts[] = {next_to_send(output), value, SLICE("\r\n")};
    struct iovec vectors[COUNT_OF(parts)];
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        vectors[i] = (struct iovec){(void *)(uintptr_t)parts[i].data, parts[i].length};
    ssize_t result =
        sendmsg(connection->transport.fd,
                &(struct msghdr){.msg_iov = vectors, .msg_iovlen = COUNT_OF(vectors)}, MSG_NOSIGNAL);

    size_t sent = result > 0 ? (size_t)result : 0; /* an error will be met again by the flush */
    if (sent > 0) count_sent(connection, sent);
    output->sent += MIN(sent, parts[0].length);
    sent -= MIN(sent, parts[0].length);
    for (size_t i = 1; i < COUNT_OF(parts); i++) {
        buffer_append(&output->reply.bytes, slice_after(parts[i], MIN(sent, parts[i].length)));
        sent -= MIN(sent, parts[i].length);
    }
    connection_flush_later(connection);
    return true;
}
