/* The write log's layout. docs/formats.md specifies it.
 *
 * The log is a series of numbered segment files. Each starts at the instant of some snapshot and holds the
 * changes since, in checksummed frames. A frame is applied whole or not at all, and so are the frames
 * that are parts of one unit. */
#pragma once

#include "common/buffer.h"
#include "storage/effect.h"

#define LOG_MAGIC "FIRNLOG\n"

enum { LOG_VERSION = 2, LOG_HEADER_BYTES = 48, LOG_FRAME_HEADER_BYTES = 24 };

enum log_origin {
    LOG_AFTER_DUMP = 1,    /* it follows a dump.fks, which may still be in the making */
    LOG_AFTER_RESTORE = 2, /* it follows the .base file with its own number, and nothing earlier matters */
};

struct log_header {
    enum log_origin origin;
    uint64_t sequence;
    uint64_t snapshot_id; /* 0 for the empty keyspace */
    uint64_t salt;
    unsigned version;
};

enum log_frame_kind {
    LOG_FRAME_EFFECTS = 1,
    LOG_FRAME_END = 2,    /* the next segment carries on from exactly here */
    LOG_FRAME_SEALED = 3, /* the previous segment is on the disk to its end */
    /* Effects that were too many to hold in memory until their unit ended. */
    LOG_FRAME_FIRST_PART = 4,
    LOG_FRAME_MIDDLE_PART = 5,
    LOG_FRAME_LAST_PART = 6,
    LOG_FRAME_LINEAGE = 7, /* the data's, at this point: see lineage.h */
};

static inline bool log_frame_is_part(uint32_t kind) {
    return kind >= LOG_FRAME_FIRST_PART && kind <= LOG_FRAME_LAST_PART;
}

static inline bool log_frame_has_effects(uint32_t kind) {
    return kind == LOG_FRAME_EFFECTS || log_frame_is_part(kind);
}

struct log_frame {
    uint32_t kind;
    uint64_t length, check; /* of the payload */
};

void log_header_encode(char *bytes, const struct log_header *header);

/* The error reads on from the file's name. */
bool log_header_decode(const char *bytes, struct log_header *header, struct error *error);

/* Fills in the header of the frame at `bytes`, whose payload follows it. */
void log_frame_encode(char *bytes, enum log_frame_kind kind, size_t length, uint64_t salt, uint64_t offset);

/* Fills *frame even when the header is not sound. */
bool log_frame_decode(const char *bytes, struct log_frame *frame, uint64_t salt, uint64_t offset);
bool log_payload_is_sound(const struct log_frame *frame, struct slice payload, uint64_t salt);

size_t log_effect_size(const struct effect *effect);

/* Returns the size of the encoding, even if there was no room for it. */
size_t log_effect_append(struct buffer *out, const struct effect *effect);

/* Takes one effect, which borrows from it, off the front of a payload that is not empty. */
bool log_effect_take(struct slice *payload, struct effect *effect);

/* SIZE_MAX if the payload is malformed. */
size_t log_count_effects(struct slice payload);
