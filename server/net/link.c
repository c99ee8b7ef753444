#include "server/net/link.h"

#include <stdlib.h>

#include "server/net/internal.h"
#include "server/net/tls.h"

#define KEPT_BYTES (1 * MIB)

struct link {
    struct network *network;
    struct transport transport;
    uint64_t id, created_ms, heard_ms;
    bool has_failed;
    struct error failure;

    struct buffer input;
    size_t consumed;
    bool wants_input, is_readable, read_is_crossed;

    struct reply output;
    size_t sent;
    bool is_full, write_is_crossed, output_is_broken;

    int polled;
    uv_poll_t poll;
};

static void on_socket_event(uv_poll_t *handle, int status, int events) {
    struct link *link = CONTAINER_OF(handle, struct link, poll);
    if (status < 0) link->polled = 0; /* libuv has stopped, and a read will find the error */
    if (status < 0 || (events & UV_READABLE) || link->read_is_crossed) link->is_readable = true;
    if (status < 0 || (events & UV_WRITABLE) || link->write_is_crossed) link->is_full = false;
}

static void update_polling(struct link *link) {
    int events = 0;
    if (link->wants_input) events |= link->read_is_crossed ? UV_WRITABLE : UV_READABLE;
    if (link_unsent_bytes(link) > 0) events |= link->write_is_crossed ? UV_READABLE : UV_WRITABLE;
    if (link->has_failed) events = 0;
    if (events == link->polled) return;
    link->polled = events;
    uv_poll_start(&link->poll, events, on_socket_event);
}

struct link *link_create(struct network *network, struct transport *transport, uint64_t id) {
    struct link *link = calloc(1, sizeof *link);
    if (!link || uv_poll_init(network->loop, &link->poll, transport->fd) != 0) {
        free(link);
        transport_close(transport);
        return NULL;
    }
    link->network = network;
    link->transport = *transport;
    link->id = id ? id : ++network->last_id;
    link->created_ms = link->heard_ms = uv_now(network->loop);
    descriptors_add_connection(network->descriptors);
    link_want_input(link, true);
    return link;
}

static void after_close(uv_handle_t *handle) {
    struct link *link = CONTAINER_OF(handle, struct link, poll);
    buffer_release(&link->input);
    buffer_release(&link->output.bytes);
    free(link);
}

void link_close(struct link *link) {
    if (!link) return;
    uv_close((uv_handle_t *)&link->poll, after_close);
    transport_close(&link->transport);
    descriptors_remove_connection(link->network->descriptors);
}

const char *link_failure(const struct link *link) {
    return link->has_failed ? link->failure.text : NULL;
}

static void fail_link(struct link *link, const char *cause) {
    if (!link->has_failed) error_set(&link->failure, 0, "%s", cause);
    link->has_failed = true;
    update_polling(link);
}

static const char *cause_of_failure(const struct link *link) {
    const char *in_tls = link->transport.tls ? tls_last_failure() : NULL;
    return in_tls ? in_tls : strerror(errno);
}

/* Input. */

struct slice link_input(const struct link *link) {
    return slice_after(buffer_slice(&link->input), link->consumed);
}

void link_consume(struct link *link, size_t bytes) {
    link->consumed += bytes;
}

void link_want_input(struct link *link, bool wants) {
    link->wants_input = wants;
    update_polling(link);
}

/* Only once half has been used, so that each byte moves O(1) times. */
static void drop_used(struct buffer *buffer, size_t *used) {
    if (*used < buffer->length - *used) return;
    buffer_drop_front(buffer, *used);
    if (buffer->length == 0) buffer_reset(buffer, KEPT_BYTES);
    *used = 0;
}

bool link_receive(struct link *link) {
    struct buffer *input = &link->input;
    if (!link->is_readable || link->has_failed) return false;
    drop_used(input, &link->consumed);
    if (!buffer_reserve(input, READ_BYTES)) {
        fail_link(link, "out of memory");
        return false;
    }
    size_t room = MIN(input->capacity - input->length - 1, KEPT_BYTES);
    link->transport.is_crossed = false;
    ssize_t got = transport_read(&link->transport, buffer_end(input), room);
    link->read_is_crossed = link->transport.is_crossed;
    if (got == 0 || got == TRANSPORT_FAILED)
        fail_link(link, got == 0 ? "the other side closed the connection" : cause_of_failure(link));
    /* After a short read the socket announces more, but not an end that TLS has already met. */
    link->is_readable = got > 0 && ((size_t)got >= READ_BYTES / 2 || link->transport.has_seen_end);
    update_polling(link);
    if (got <= 0) return false;
    input->length += (size_t)got;
    link->heard_ms = uv_now(link->network->loop);
    link->network->stats->replication_input_bytes += (size_t)got;
    return true;
}

/* Output. */

struct reply *link_output(struct link *link) {
    return &link->output;
}

size_t link_unsent_bytes(const struct link *link) {
    return link->output.bytes.length - link->sent;
}

/* A socket that cannot be written may still hold input that is worth having, so that ends nothing: the read
 * that comes to its end does. Under TLS no read may follow a failure. */
static void note_broken_output(struct link *link) {
    link->output_is_broken = link->is_readable = true;
    if (link->transport.tls) fail_link(link, cause_of_failure(link));
}

void link_send(struct link *link) {
    struct buffer *output = &link->output.bytes;
    if (output->failed) fail_link(link, "out of memory");
    if (link_unsent_bytes(link) == 0) return;
    if (!link->has_failed && !link->output_is_broken && !link->is_full) {
        ssize_t put = transport_write(&link->transport, slice_after(buffer_slice(output), link->sent));
        link->is_full = put == TRANSPORT_WOULD_BLOCK;
        link->write_is_crossed = link->is_full && link->transport.is_crossed;
        if (put == TRANSPORT_FAILED) note_broken_output(link);
        if (put > 0) link->sent += (size_t)put;
        if (put > 0) link->network->stats->replication_output_bytes += (size_t)put;
    }
    if (link->has_failed || link->output_is_broken) link->sent = output->length;
    drop_used(output, &link->sent);
    update_polling(link);
}

/* Describing. */

size_t link_memory(const struct link *link) {
    return sizeof *link + buffer_resident_size(&link->input) + buffer_resident_size(&link->output.bytes);
}

struct link_status link_status(const struct link *link) {
    uint64_t now_ms = uv_now(link->network->loop);
    return (struct link_status){.id = link->id,
                                .fd = link->transport.fd,
                                .peer = address_of_peer(link->transport.fd),
                                .local = address_of_socket(link->transport.fd),
                                .age_ms = now_ms - link->created_ms,
                                .idle_ms = now_ms - link->heard_ms,
                                .unread_bytes = link_input(link).length,
                                .unsent_bytes = link_unsent_bytes(link),
                                .memory = link_memory(link)};
}
