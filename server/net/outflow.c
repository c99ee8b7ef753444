/* Sends replies: one write for each client in a turn, and never before the log holds what they
 * acknowledge. */
#include <sys/uio.h>
#include <unistd.h>

#include "server/net/connection.h"
#include "server/net/ring.h"
#include "server/net/transport.h"
#include "server/server.h"

#define KEPT_OUTPUT_BYTES (1 * MIB)

#define DOWNLOAD_PIECE_BYTES (128 * KIB)

/* What is to be sent next, which may not be all. */
static struct slice unsent(const struct client *client) {
    if (UNLIKELY(client->outbox.unsent_bytes > 0)) return outbox_front(&client->outbox);
    return slice_after(buffer_slice(&client->reply.bytes), client->sent);
}

/* The writes were applied, but are not safe, so they must not be acknowledged. */
static void retract_replies(struct client *client, const struct error *refusal) {
    const struct unconfirmed *then = &client->unconfirmed;
    bool session_changed = client->keys != then->keys || client->db != then->db ||
                           client->reply.resp3 != then->resp3 || client->transaction.is_open;
    bool errors_would_mislead = session_changed || client_is_pushed_to(client) || client->download.fd >= 0;
    if (errors_would_mislead) {
        client_close_for(client, "its writes could not be stored");
        return;
    }
    buffer_rewind(&client->reply.bytes, client->unconfirmed.start);
    for (size_t i = 0; i < client->unconfirmed.count; i++) {
        reply_line(&client->reply, '-', slice_of(refusal->text));
        stats_count_error(&client->server->stats, slice_of(refusal->text));
    }
}

void client_confirm_after_save(struct client *client, const struct error *failure) {
    if (failure && client->unconfirmed.ticket) {
        struct error refusal;
        error_set(&refusal, 0, "MISCONF The keys are flushed, but a restart may bring them back: %s",
                  failure->text);
        retract_replies(client, &refusal);
    }
    client->unconfirmed.ticket = 0;
}

/* False if the client's replies have to stay for now. */
static bool confirm(struct client *client) {
    enum ticket_state state =
        journal_ticket_state(&client->server->persistence.journal, client->unconfirmed.ticket);
    if (state == TICKET_PENDING) {
        /* One that waits for something else is flushed when that ends. */
        if (client->wait == WAIT_FOR_NOTHING) client_wait(client, WAIT_FOR_SYNC);
        client->socket_is_full = false;
        client_settle(client);
        return false;
    }
    if (state == TICKET_LOST) {
        struct error refusal;
        journal_word_refusal(&client->server->persistence.journal, &refusal);
        retract_replies(client, &refusal);
    }
    client->unconfirmed.ticket = 0;
    return !client->is_closed;
}

static void continue_download(struct client *client) {
    struct download *download = &client->download;
    struct buffer *out = &client->reply.bytes;
    size_t piece = MIN(download->size - download->offset, DOWNLOAD_PIECE_BYTES);
    if (!buffer_reserve(out, piece) ||
        !file_read_at(download->fd, buffer_end(out), piece, download->offset)) {
        client_close_for(client, "its RDB file could not be read back");
        return;
    }
    out->length += piece;
    download->offset += piece;
    if (download->offset == download->size) client_end_download(client);
    client_flush_later(client);
}

static void count_sent(struct client *client, size_t bytes) {
    client->active_ms = uv_now(&client->server->loop);
    client->server->stats.writes++;
    client->server->stats.output_bytes += bytes;
}

static void after_send_from_outbox(struct client *client, size_t sent) {
    client->socket_is_full = sent < outbox_front(&client->outbox).length;
    outbox_advance(&client->outbox, sent);
    if (!client->socket_is_full) client_flush_later(client);
}

static void after_send_from_reply(struct client *client, size_t sent) {
    client->sent += sent;
    client->socket_is_full = client_unsent_bytes(client) > 0;
    if (LIKELY(!client->socket_is_full)) {
        buffer_reset(&client->reply.bytes, KEPT_OUTPUT_BYTES);
        client->sent = 0;
        if (UNLIKELY(client->download.fd >= 0)) continue_download(client);
    } else if (client->sent >= client_unsent_bytes(client) &&
               client_unsent_bytes(client) <= KEPT_OUTPUT_BYTES) {
        buffer_drop_front(&client->reply.bytes, client->sent);
        buffer_shrink(&client->reply.bytes, KEPT_OUTPUT_BYTES);
        client->sent = 0;
    }
}

static void after_send(struct client *client, ssize_t result) {
    if (UNLIKELY(client->is_closed)) return;
    size_t sent = result > 0 ? (size_t)result : 0;
    if (sent > 0) count_sent(client, sent);
    if (UNLIKELY(result == TRANSPORT_FAILED))
        client->peer_is_gone = true;
    else if (UNLIKELY(client->outbox.unsent_bytes > 0))
        after_send_from_outbox(client, sent);
    else
        after_send_from_reply(client, sent);
    client_settle(client);
}

static void send_together(struct network *network, struct client **clients, size_t count) {
    size_t open = 0;
    for (size_t i = 0; i < count; i++) /* a later client's limits may have closed an earlier one */
        if (!clients[i]->is_closed) clients[open++] = clients[i];

    struct ring_transfer sends[RING_CAPACITY];
    if (!network->ring || open < ring_least_batch(network->ring)) {
        for (size_t i = 0; i < open; i++)
            if (!clients[i]->is_closed)
                after_send(clients[i], transport_write(clients[i], unsent(clients[i])));
        return;
    }
    for (size_t i = 0; i < open; i++)
        sends[i] = (struct ring_transfer){clients[i]->fd, unsent(clients[i]), 0};
    ring_transfer_all(&network->ring, RING_SEND, sends, open);
    for (size_t i = 0; i < open; i++) after_send(clients[i], transport_outcome(sends[i].result));
}

void outflow_flush(struct server *server) {
    struct network *network = &server->network;
    if (!server->script_is_busy) journal_flush(server); /* a script's effects are one unit */
    struct list turn;
    list_move(&turn, &network->unsent);
    struct client *together[RING_CAPACITY];
    size_t count = 0;
    while (!list_is_empty(&turn)) {
        struct client *client = CONTAINER_OF(list_pop(&turn), struct client, unsent_link);
        if (UNLIKELY(client->is_being_served)) continue; /* flushed when its busy script ends */
        if (UNLIKELY(client->peer_is_gone)) {
            client_settle(client);
            continue;
        }
        if (client->unconfirmed.ticket && !confirm(client)) continue;
        if (UNLIKELY(client->reply.bytes.failed)) client_check_limits(client);
        if (client->is_closed) continue;
        if (client_unsent_bytes(client) == 0)
            after_send(client, 0);
        else if (client->tls || !network->ring)
            after_send(client, transport_write(client, unsent(client)));
        else
            together[count++] = client;
        if (count < RING_CAPACITY) continue;
        send_together(network, together, count);
        count = 0;
    }
    send_together(network, together, count);
}

static bool can_send_now(const struct client *client) {
    return client->fd >= 0 && !client->tls && !client->is_closed && !client->socket_is_full &&
           !client->peer_is_gone && client->outbox.unsent_bytes == 0 && !client->unconfirmed.ticket &&
           !client->transaction.is_open && !client->reply.bytes.failed &&
           !journal_has_unwritten(&client->server->persistence.journal);
}

void client_reply_large_value(struct client *client, struct slice value) {
    if (!can_send_now(client)) {
        reply_bulk(&client->reply, value);
        return;
    }
    reply_header(&client->reply, '$', (int64_t)value.length);
    if (client->reply.bytes.failed) return;
    struct slice parts[] = {unsent(client), value, SLICE("\r\n")};
    struct iovec vectors[COUNT_OF(parts)];
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        vectors[i] = (struct iovec){(void *)(uintptr_t)parts[i].data, parts[i].length};
    ssize_t result = sendmsg(
        client->fd, &(struct msghdr){.msg_iov = vectors, .msg_iovlen = COUNT_OF(vectors)}, MSG_NOSIGNAL);

    size_t sent = result > 0 ? (size_t)result : 0; /* an error will be met again by the flush */
    if (sent > 0) count_sent(client, sent);
    client->sent += MIN(sent, parts[0].length);
    sent -= MIN(sent, parts[0].length);
    for (size_t i = 1; i < COUNT_OF(parts); i++) {
        buffer_append(&client->reply.bytes, slice_after(parts[i], MIN(sent, parts[i].length)));
        sent -= MIN(sent, parts[i].length);
    }
    client_flush_later(client);
}
