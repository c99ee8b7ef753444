/* A connection's unread bytes. Connections share buffers to read into, and only what a visit leaves over is
 * copied to a buffer of the connection's own. */
#include <assert.h>
#include <stdio.h>

#include "server/net/internal.h"

#define KEPT_INPUT_BYTES (1 * MIB)

void inflow_note_readable(struct inflow *input) {
    if (input->state != INPUT_ENDED) input->state = INPUT_READABLE;
}

static void refuse(struct connection *connection, const char *prefix, const char *text) {
    char line[128];
    snprintf(line, sizeof line, "%s%s", prefix, text);
    reply_line(connection_reply(connection), '-', slice_of(line));
    stats_count_error(connection->network->stats, slice_of(line));
    connection->input.unread = SLICE("");
    connection_close_when_sent(connection);
}

static void refuse_for_memory(struct connection *connection) {
    refuse(connection, "OOM ", "not enough memory to read the request");
}

void inflow_stop_parsing(struct connection *connection, enum request_result result,
                         const struct request_fault *fault) {
    connection->input.may_have_request = false;
    if (result == REQUEST_MALFORMED) refuse(connection, "ERR Protocol error: ", fault->text);
    if (result == REQUEST_NO_MEMORY) refuse_for_memory(connection);
}

/* What a large request has left resident would not be counted, so the room goes too. */
static void drop_used(struct inflow *input) {
    buffer_drop_front(&input->kept, input->kept.length - input->unread.length);
    buffer_shrink(&input->kept, input->kept.length + KEPT_INPUT_BYTES);
    input->unread = buffer_slice(&input->kept);
}

void inflow_keep_leftovers(struct connection *connection) {
    struct inflow *input = &connection->input;
    if (input->unread.length == 0 || connection_is_closing(connection)) {
        buffer_reset(&input->kept, KEPT_INPUT_BYTES);
        input->unread = SLICE("");
        input->may_have_request = false;
    } else if (input->kept.length == 0) {
        buffer_append(&input->kept, input->unread);
        input->unread = buffer_slice(&input->kept);
        if (input->kept.failed) refuse_for_memory(connection);
    } else if (input->kept.length > KEPT_INPUT_BYTES && input->unread.length < input->kept.length / 16) {
        drop_used(input);
    }
}

static void after_read(struct connection *connection, ssize_t result) {
    struct inflow *input = &connection->input;
    struct stats *stats = connection->network->stats;
    assert(input->state == INPUT_READABLE);
    if (result > 0) {
        input->state = connection->transport.has_seen_end ? INPUT_READABLE : INPUT_DRAINED;
        input->may_have_request = true;
        input->comes_in_bulk = (size_t)result >= SMALL_READ_BYTES;
        connection_note_activity(connection);
        stats->reads++;
        stats->input_bytes += (size_t)result;
        if (input->kept.length > 0) limits_check(connection);
    } else if (result == TRANSPORT_WOULD_BLOCK && !connection_has_lost_peer(connection)) {
        input->state = INPUT_DRAINED;
    } else {
        input->state = INPUT_ENDED;
        if (result == TRANSPORT_FAILED) outflow_break(&connection->output);
    }
}

void inflow_take_read(struct connection *connection, const char *bytes, ssize_t result) {
    if (result > 0) connection->input.unread = (struct slice){bytes, (size_t)result};
    after_read(connection, result);
}

static void read_after_leftovers(struct connection *connection) {
    struct inflow *input = &connection->input;
    struct buffer *kept = &input->kept;
    size_t unread = input->unread.length;
    /* Only once half has been used, so that each byte moves O(1) times. */
    if (kept->length - unread >= unread) drop_used(input);
    ssize_t result = TRANSPORT_WOULD_BLOCK;
    if (buffer_reserve(kept, READ_BYTES))
        result = transport_read(&connection->transport, buffer_end(kept),
                                MIN(kept->capacity - kept->length - 1, MIB));
    if (result > 0) {
        kept->length += (size_t)result;
        unread += (size_t)result;
    }
    input->unread = (struct slice){buffer_end(kept) - unread, unread};
    if (kept->failed) refuse_for_memory(connection);
    after_read(connection, result);
}

size_t inflow_read(struct connection *connection, char *shared, size_t room) {
    /* Unread bytes may still be where its group read them. */
    if (connection->input.unread.length > 0) inflow_keep_leftovers(connection);
    if (connection->input.unread.length > 0) {
        read_after_leftovers(connection);
        return 0;
    }
    ssize_t result = transport_read(&connection->transport, shared, room);
    inflow_take_read(connection, shared, result);
    return result > 0 ? (size_t)result : 0;
}

void inflow_release_if_empty(struct inflow *input) {
    if (input->unread.length == 0) buffer_release(&input->kept);
}

void inflow_discard(struct inflow *input) {
    buffer_release(&input->kept);
    input->unread = SLICE("");
}
