#include "server/replication/feed.h"

#include <assert.h>

#include "server/replication/wire.h"

#define ENOUGH_UNSENT_BYTES (64 * KIB)
#define MOST_MESSAGE_BYTES (8 * MIB) /* that are gathered; one message alone may be longer */

struct feed feed_start(struct io *io, const struct backlog *backlog, uint64_t offset, enum feed_state state) {
    return (struct feed){
        .state = state, .snapshot.fd = -1, .cursor = cursor_for(backlog, offset), .reader.io = io};
}

void feed_take_snapshot(struct feed *feed, struct base_snapshot snapshot, struct link *link) {
    assert(feed->state == FEED_AWAITS_SNAPSHOT && snapshot.offset >= feed->cursor.wanted);
    feed->state = FEED_SENDS_SNAPSHOT;
    feed->snapshot = snapshot;
    feed->cursor.wanted = snapshot.offset;
    wire_begin(link_output(link), WIRE_SNAPSHOT, 2);
    wire_number(link_output(link), snapshot.size);
    wire_number(link_output(link), snapshot.offset);
}

int feed_give_up_file(struct feed *feed) {
    int fd = feed->snapshot.fd;
    feed->snapshot.fd = -1;
    return fd;
}

size_t feed_memory(const struct feed *feed) {
    return buffer_resident_size(&feed->due) + buffer_resident_size(&feed->gathered.bytes);
}

void feed_end(struct feed *feed) {
    assert(feed->snapshot.fd < 0);
    warm_reader_stop(&feed->reader);
    buffer_release(&feed->due);
    buffer_release(&feed->gathered.bytes);
}

/* Published messages. */

bool feed_relay(struct feed *feed, const struct published *published) {
    struct reply *out = &feed->gathered;
    struct slice channel = published->channel, message = published->message;
    size_t start = out->bytes.length;
    if (feed->state != FEED_SENDS_LOG) return true; /* it is not yet following */
    if (start > 0 && start + channel.length + message.length > MOST_MESSAGE_BYTES) return false;
    wire_begin(out, published->is_sharded ? WIRE_SPUBLISH : WIRE_PUBLISH, 2);
    reply_bulk(out, channel);
    reply_bulk(out, message);
    if (!out->bytes.failed) return true;
    buffer_rewind(&out->bytes, start);
    return false;
}

static bool send_due_messages(struct feed *feed, struct reply *out, const struct feed_inputs *inputs) {
    if (feed->due.length == 0 && feed->gathered.bytes.length > 0 && inputs->log_is_written) {
        feed->due = feed->gathered.bytes;
        feed->due_after = backlog_end_place(inputs->backlog);
        feed->gathered.bytes = (struct buffer){0};
    }
    if (feed->due.length == 0 || !cursor_has_passed(&feed->cursor, feed->due_after)) return false;
    buffer_append(&out->bytes, buffer_slice(&feed->due));
    buffer_release(&feed->due);
    return true;
}

/* Pumping. */

/* The replica learns of a fork before it gets any effect that came after. It may be behind the fork, but what
 * it has is then a beginning of the new history too. */
void feed_tell_lineage(struct feed *feed, struct link *link, const struct lineage *lineage) {
    struct reply *out = link_output(link);
    struct buffer bytes = {0};
    lineage_encode(&bytes, lineage);
    wire_begin(out, WIRE_LINEAGE, 1);
    reply_bulk(out, buffer_slice(&bytes));
    if (bytes.failed) out->bytes.failed = true;
    buffer_release(&bytes);
    feed->told = lineage->position.history;
}

static void ping_if_due(struct feed *feed, struct link *link, const struct feed_inputs *inputs) {
    if (inputs->now_us - feed->pinged_us < inputs->ping_interval_us) return;
    feed->pinged_us = inputs->now_us;
    if (link_unsent_bytes(link) == 0)
        wire_begin(link_output(link), WIRE_PING, 0); /* or those will do as well */
}

static enum cursor_step send_snapshot_piece(struct feed *feed, struct reply *out) {
    struct extent extent = {feed->snapshot_sent,
                            MIN(feed->snapshot.size - feed->snapshot_sent, WIRE_PIECE_BYTES)};
    switch (send_piece(out, WIRE_FILE, &feed->reader, feed->snapshot.fd, extent)) {
    case WARM_READ_LATER: return CURSOR_WAITS;
    case WARM_READ_FAILED: return CURSOR_MET_DAMAGE;
    case WARM_READ_DONE: break;
    }
    feed->snapshot_sent += extent.length;
    if (feed->snapshot_sent == feed->snapshot.size) feed->state = FEED_SENDS_LOG;
    return CURSOR_MOVED;
}

static enum cursor_step step(struct feed *feed, struct reply *out, const struct feed_inputs *inputs) {
    switch (feed->state) {
    case FEED_SENDS_SNAPSHOT: return send_snapshot_piece(feed, out);
    case FEED_SENDS_LOG:
        if (send_due_messages(feed, out, inputs)) return CURSOR_MOVED;
        return cursor_step(&feed->cursor, inputs->backlog, &feed->reader, out);
    default: return CURSOR_WAITS;
    }
}

static bool makes_room(struct link *link) {
    if (link_unsent_bytes(link) >= ENOUGH_UNSENT_BYTES) link_send(link);
    return link_unsent_bytes(link) < ENOUGH_UNSENT_BYTES;
}

enum feed_result feed_pump(struct feed *feed, struct link *link, const struct feed_inputs *inputs) {
    struct reply *out = link_output(link);
    if (!backlog_segment(inputs->backlog, feed->cursor.place.serial)) return FEED_IS_LOST;
    if (!history_equals(&feed->told, &inputs->lineage->position.history))
        feed_tell_lineage(feed, link, inputs->lineage);
    ping_if_due(feed, link, inputs);

    enum cursor_step last = CURSOR_MOVED;
    for (uint64_t spent = 0; last == CURSOR_MOVED && spent < inputs->budget_bytes;
         spent += WIRE_PIECE_BYTES) {
        if (!makes_room(link)) return FEED_WAITS;
        last = step(feed, out, inputs);
    }
    link_send(link);
    switch (last) {
    case CURSOR_MOVED: return FEED_HAS_MORE;
    case CURSOR_IS_LOST: return FEED_IS_LOST;
    case CURSOR_MET_DAMAGE: return FEED_MET_DAMAGE;
    default: return FEED_WAITS;
    }
}
