#include "server/replication/cursor.h"

#include <assert.h>

#include "server/replication/wire.h"

struct log_place backlog_end_place(const struct backlog *backlog) {
    assert(backlog->count > 0);
    return (struct log_place){backlog->first_serial + backlog->count - 1,
                              backlog->segments[backlog->count - 1].size};
}

static void enter_segment(struct cursor *cursor, const struct backlog *backlog, uint64_t serial) {
    cursor->place = (struct log_place){serial, LOG_HEADER_BYTES};
    cursor->offset = backlog_segment(backlog, serial)->start;
    cursor->state = CURSOR_SEEKS;
}

struct cursor cursor_for(const struct backlog *backlog, uint64_t wanted) {
    struct cursor cursor = {backlog_end_place(backlog), CURSOR_SEEKS, backlog->end, wanted};
    if (wanted < backlog->end) enter_segment(&cursor, backlog, backlog_find_offset(backlog, wanted));
    return cursor;
}

bool cursor_has_passed(const struct cursor *cursor, struct log_place place) {
    if (cursor->place.serial != place.serial) return cursor->place.serial > place.serial;
    return cursor->place.file_offset >= place.file_offset;
}

enum warm_read send_piece(struct reply *out, const char *name, struct warm_reader *reader, int fd,
                          struct extent extent) {
    size_t start = out->bytes.length;
    wire_begin(out, name, 1);
    reply_header(out, '$', (int64_t)extent.length);
    if (!buffer_reserve(&out->bytes, extent.length + 2)) return WARM_READ_LATER; /* the link will fail */
    enum warm_read result = warm_read(reader, fd, buffer_end(&out->bytes), extent);
    if (result == WARM_READ_DONE)
        buffer_extend_to(&out->bytes, store_bytes(buffer_end(&out->bytes) + extent.length, "\r\n", 2));
    else
        out->bytes.length = start;
    return result;
}

static enum cursor_step step_for(enum warm_read result) {
    if (result == WARM_READ_FAILED) return CURSOR_MET_DAMAGE;
    return result == WARM_READ_DONE ? CURSOR_MOVED : CURSOR_WAITS;
}

/* Steps over the frames whose headers are in `bytes`, as far as the one that has the first wanted effect. */
static enum cursor_step skip_frames(struct cursor *cursor, const struct backlog_segment *segment,
                                    struct slice bytes) {
    uint64_t first = cursor->place.file_offset, *at = &cursor->place.file_offset;
    if (bytes.length < LOG_FRAME_HEADER_BYTES) return CURSOR_MET_DAMAGE;
    while (*at - first <= bytes.length - LOG_FRAME_HEADER_BYTES) {
        struct log_frame frame;
        if (!log_frame_decode(bytes.data + (*at - first), &frame, segment->salt, *at) ||
            frame.length > segment->size - *at - LOG_FRAME_HEADER_BYTES)
            return CURSOR_MET_DAMAGE;
        uint64_t effect_bytes = log_frame_has_effects(frame.kind) ? frame.length : 0;
        if (cursor->offset + effect_bytes > cursor->wanted) {
            cursor->state = CURSOR_HAS_FOUND;
            break;
        }
        cursor->offset += effect_bytes;
        *at += LOG_FRAME_HEADER_BYTES + frame.length;
    }
    return CURSOR_MOVED;
}

/* The room at the end of the output serves as scratch space. */
static enum cursor_step seek(struct cursor *cursor, const struct backlog_segment *segment,
                             struct warm_reader *reader, struct extent extent, struct buffer *room) {
    if (!buffer_reserve(room, extent.length)) return CURSOR_WAITS; /* the link will fail */
    enum warm_read result = warm_read(reader, segment->fd, buffer_end(room), extent);
    if (result != WARM_READ_DONE) return step_for(result);
    return skip_frames(cursor, segment, (struct slice){buffer_end(room), extent.length});
}

static void announce_segment(struct cursor *cursor, const struct backlog_segment *segment,
                             struct reply *out) {
    wire_begin(out, WIRE_SEGMENT, 3);
    wire_number(out, segment->salt);
    wire_number(out, cursor->place.file_offset);
    wire_number(out, cursor->offset);
    cursor->state = CURSOR_SENDS;
}

enum cursor_step cursor_step(struct cursor *cursor, const struct backlog *backlog, struct warm_reader *reader,
                             struct reply *out) {
    const struct backlog_segment *segment = backlog_segment(backlog, cursor->place.serial);
    if (!segment) return CURSOR_IS_LOST;
    struct extent extent = {cursor->place.file_offset,
                            MIN(segment->size - cursor->place.file_offset, WIRE_PIECE_BYTES)};
    if (extent.length == 0) {
        if (!backlog_segment(backlog, cursor->place.serial + 1)) return CURSOR_WAITS;
        enter_segment(cursor, backlog, cursor->place.serial + 1);
        return CURSOR_MOVED;
    }
    if (cursor->state == CURSOR_SEEKS && cursor->offset < cursor->wanted)
        return seek(cursor, segment, reader, extent, &out->bytes);
    if (cursor->state != CURSOR_SENDS) announce_segment(cursor, segment, out);
    enum warm_read result = send_piece(out, WIRE_LOG, reader, segment->fd, extent);
    if (result == WARM_READ_DONE) cursor->place.file_offset += extent.length;
    return step_for(result);
}
