/* Turns the bytes of a primary's log, as they arrive, into whole units that are checked and new to this
 * server. */
#pragma once

#include "common/buffer.h"
#include "common/error.h"

/* All zeros before the first segment. */
struct frames {
    bool has_segment;
    uint64_t salt, file_offset; /* of the next frame */
    uint64_t skipped_bytes;     /* of effects, which the data has already */
    struct buffer bytes;
    size_t used;
    struct buffer parts; /* the effects of a unit whose last part is yet to come */
    bool has_given_parts;
};

/* The bytes that follow lie at this place in their file, and begin at `offset` in the history. The data is at
 * `own_offset`. False if that would leave a gap, or cut a frame. */
bool frames_begin_segment(struct frames *frames, uint64_t salt, uint64_t file_offset, uint64_t offset,
                          uint64_t own_offset);

void frames_add(struct frames *frames, struct slice bytes);

enum frames_result { FRAMES_READY, FRAMES_INCOMPLETE, FRAMES_DAMAGED, FRAMES_NO_MEMORY };

/* Gives well-formed effects for databases below `databases`, borrowed until the next call of any of these. */
enum frames_result frames_next(struct frames *frames, unsigned databases, struct slice *effects);

size_t frames_memory(const struct frames *frames);
void frames_deinit(struct frames *frames);
