#include "storage/log/format.h"

#include "storage/checksum.h"
#include "storage/collection/redo.h"
#include "storage/position.h"

enum { MAGIC_BYTES = sizeof LOG_MAGIC - 1, HEADER_CHECK_AT = LOG_HEADER_BYTES - 8, FRAME_CHECK_BYTES = 4 };

void log_header_encode(char *bytes, const struct log_header *header) {
    char *at = store_bytes(bytes, LOG_MAGIC, MAGIC_BYTES);
    at = store_le(at, header->version, 4);
    at = store_le(at, header->origin, 2);
    at = store_le(at, 0, 2); /* features */
    at = store_le(at, header->sequence, 8);
    at = store_le(at, header->snapshot_id, 8);
    at = store_le(at, header->salt, 8);
    store_le(at, checksum(bytes, HEADER_CHECK_AT, 0), 8);
}

bool log_header_decode(const char *bytes, struct log_header *header, struct error *error) {
    if (memcmp(bytes, LOG_MAGIC, MAGIC_BYTES) != 0)
        return fail(error, "is not a Firn write log, or its header is damaged");
    const char *at = bytes + MAGIC_BYTES;
    unsigned version = (unsigned)take_le(&at, 4);
    if (version > LOG_VERSION)
        return fail(error, "has format version %u, newer than this Firn's %d: upgrade Firn to read it",
                    version, LOG_VERSION);
    header->version = version;
    uint64_t origin = take_le(&at, 2), features = take_le(&at, 2);
    header->origin = origin == LOG_AFTER_RESTORE ? LOG_AFTER_RESTORE : LOG_AFTER_DUMP;
    header->sequence = take_le(&at, 8);
    header->snapshot_id = take_le(&at, 8);
    header->salt = take_le(&at, 8);
    if (load_le(at, 8) != checksum(bytes, HEADER_CHECK_AT, 0) || version == 0 || origin != header->origin)
        return fail(error, "is damaged in its header");
    return features == 0 || fail(error, "has features that this Firn lacks: upgrade Firn to read it");
}

static uint32_t frame_check(const char *bytes, uint64_t salt, uint64_t offset) {
    return checksum_at(bytes + FRAME_CHECK_BYTES, LOG_FRAME_HEADER_BYTES - FRAME_CHECK_BYTES, salt, offset);
}

void log_frame_encode(char *bytes, enum log_frame_kind kind, size_t length, uint64_t salt, uint64_t offset) {
    char *at = store_le(bytes + FRAME_CHECK_BYTES, kind, 4);
    at = store_le(at, length, 8);
    store_le(at, checksum(bytes + LOG_FRAME_HEADER_BYTES, length, salt), 8);
    store_le(bytes, frame_check(bytes, salt, offset), FRAME_CHECK_BYTES);
}

bool log_frame_decode(const char *bytes, struct log_frame *frame, uint64_t salt, uint64_t offset) {
    const char *at = bytes + FRAME_CHECK_BYTES;
    frame->kind = (uint32_t)take_le(&at, 4);
    frame->length = take_le(&at, 8);
    frame->check = take_le(&at, 8);
    return frame->kind >= LOG_FRAME_EFFECTS && frame->kind <= LOG_FRAME_LINEAGE &&
           load_le(bytes, FRAME_CHECK_BYTES) == frame_check(bytes, salt, offset);
}

bool log_payload_is_sound(const struct log_frame *frame, struct slice payload, uint64_t salt) {
    return frame->check == checksum(payload.data, payload.length, salt);
}

static uint64_t number_of(const struct effect *effect) {
    if (LIKELY(effect->kind == EFFECT_PUT)) return (uint64_t)effect->entry.deadline;
    switch (effect->kind) {
    case EFFECT_SWAP:
    case EFFECT_RENAME:
    case EFFECT_COPY: return effect->other_db;
    case EFFECT_DEADLINE: return (uint64_t)effect->entry.deadline;
    default: return effect->number;
    }
}

/* Every effect has the same five fields. One that it has no use for is zero or empty. The kind comes
 * last so that no frame ends in a zero byte, which is how an end that never reached the disk is told. */
NEVER_INLINE size_t log_effect_size(const struct effect *effect) {
    size_t key = effect->entry.key.length, value = effect->entry.value.length;
    return varint_size(effect->db) + varint_size(number_of(effect)) + varint_size(key) + key +
           varint_size(value) + value + 1;
}

size_t log_effect_append(struct buffer *out, const struct effect *effect) {
    struct slice key = effect->entry.key, value = effect->entry.value;
    size_t start = out->length;
    if (!buffer_reserve(out, 1 + 4 * VARINT_MAX_BYTES + key.length + value.length))
        return log_effect_size(effect);
    char *at = store_varint(store_varint(buffer_end(out), effect->db), number_of(effect));
    at = store_bytes(store_varint(at, key.length), key.data, key.length);
    at = store_bytes(store_varint(at, value.length), value.data, value.length);
    buffer_extend_to(out, store_le(at, effect->kind, 1));
    return out->length - start;
}

static bool take_string(const char **at, const char *end, struct slice *string) {
    uint64_t length;
    if (!take_varint(at, end, &length) || length > (size_t)(end - *at)) return false;
    *string = (struct slice){*at, length};
    *at += length;
    return true;
}

bool log_effect_take(struct slice *payload, struct effect *effect) {
    const char *at = payload->data, *end = at + payload->length;
    uint64_t db, number;
    *effect = (struct effect){0};
    if (!take_varint(&at, end, &db) || db >= MAX_DATABASES || !take_varint(&at, end, &number) ||
        !take_string(&at, end, &effect->entry.key) || !take_string(&at, end, &effect->entry.value) ||
        at == end)
        return false;
    uint64_t kind = take_le(&at, 1);
    if (kind < EFFECT_PUT || kind > EFFECT_UPSTREAM || effect->entry.key.length > MAX_STRING_BYTES)
        return false;
    *payload = (struct slice){at, (size_t)(end - at)};
    effect->kind = (enum effect_kind)kind;
    effect->db = (unsigned)db;
    if (effect_is_edit(effect->kind)) {
        effect->number = number;
        return redo_is_sound(effect);
    }
    if (effect->entry.value.length > MAX_STRING_BYTES) return false;
    switch (effect->kind) {
    case EFFECT_SWAP:
    case EFFECT_RENAME:
    case EFFECT_COPY: effect->other_db = (unsigned)number; return number < MAX_DATABASES;
    case EFFECT_PATCH:
        effect->number = number;
        return number <= MAX_STRING_BYTES - effect->entry.value.length;
    case EFFECT_UPSTREAM:
        effect->number = number;
        return effect->entry.value.length == HISTORY_BYTES && number <= INT64_MAX;
    default: effect->entry.deadline = (int64_t)number; return number <= INT64_MAX;
    }
}

size_t log_count_effects(struct slice payload) {
    size_t count = 0;
    for (struct effect effect; payload.length > 0; count++)
        if (!log_effect_take(&payload, &effect)) return SIZE_MAX;
    return count;
}
