#include "server/replication/frames.h"

#include "storage/log/format.h"

#define KEPT_BYTES (1 * MIB)

bool frames_begin_segment(struct frames *frames, uint64_t salt, uint64_t file_offset, uint64_t offset,
                          uint64_t own_offset) {
    bool is_between_units = frames->used == frames->bytes.length && frames->parts.length == 0;
    if (!is_between_units || offset > own_offset) return false;
    frames->has_segment = true;
    frames->salt = salt;
    frames->file_offset = file_offset;
    frames->skipped_bytes = own_offset - offset;
    return true;
}

void frames_add(struct frames *frames, struct slice bytes) {
    buffer_append(&frames->bytes, bytes);
}

static enum frames_result wait_for_more(struct frames *frames) {
    if (frames->used > 0) {
        buffer_drop_front(&frames->bytes, frames->used);
        buffer_shrink(&frames->bytes, frames->bytes.length + KEPT_BYTES);
    }
    frames->used = 0;
    return FRAMES_INCOMPLETE;
}

static enum frames_result take_frame(struct frames *frames, struct log_frame *frame, struct slice *payload) {
    struct slice rest = slice_after(buffer_slice(&frames->bytes), frames->used);
    if (rest.length < LOG_FRAME_HEADER_BYTES) return wait_for_more(frames);
    if (!log_frame_decode(rest.data, frame, frames->salt, frames->file_offset)) return FRAMES_DAMAGED;
    if (frame->length > rest.length - LOG_FRAME_HEADER_BYTES) return wait_for_more(frames);
    *payload = (struct slice){rest.data + LOG_FRAME_HEADER_BYTES, frame->length};
    frames->used += LOG_FRAME_HEADER_BYTES + frame->length;
    frames->file_offset += LOG_FRAME_HEADER_BYTES + frame->length;
    return log_payload_is_sound(frame, *payload, frames->salt) ? FRAMES_READY : FRAMES_DAMAGED;
}

static bool are_sound(struct slice effects, unsigned databases) {
    for (struct effect effect; effects.length > 0;)
        if (!log_effect_take(&effects, &effect) || MAX(effect.db, effect.other_db) >= databases) return false;
    return true;
}

/* Servers group units into frames in their own ways, so the data may stand inside any frame, even a last
 * part. */
enum frames_result frames_next(struct frames *frames, unsigned databases, struct slice *effects) {
    if (frames->has_given_parts) buffer_release(&frames->parts);
    frames->has_given_parts = false;
    while (!frames->bytes.failed && !frames->parts.failed) {
        struct log_frame frame;
        enum frames_result result = take_frame(frames, &frame, effects);
        if (result != FRAMES_READY) return result;
        if (!log_frame_has_effects(frame.kind)) continue;

        size_t skipped = MIN(frames->skipped_bytes, effects->length);
        frames->skipped_bytes -= skipped;
        *effects = slice_after(*effects, skipped);
        if (!are_sound(*effects, databases)) return FRAMES_DAMAGED;
        bool ends_unit = frame.kind == LOG_FRAME_EFFECTS || frame.kind == LOG_FRAME_LAST_PART;
        if (!ends_unit || frames->parts.length > 0) {
            buffer_append(&frames->parts, *effects);
            *effects = buffer_slice(&frames->parts);
            frames->has_given_parts = ends_unit;
        }
        if (ends_unit && effects->length > 0 && !frames->parts.failed) return FRAMES_READY;
    }
    return FRAMES_NO_MEMORY;
}

size_t frames_memory(const struct frames *frames) {
    return buffer_resident_size(&frames->bytes) + buffer_resident_size(&frames->parts);
}

void frames_deinit(struct frames *frames) {
    buffer_release(&frames->bytes);
    buffer_release(&frames->parts);
}
