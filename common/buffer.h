/* A growable run of bytes; all zeros is an empty one.
 *
 * A failed append sets `failed` and adds nothing. The flag stays, so a writer can append many times and
 * check once at the end. */
#pragma once

#include <stdarg.h>

#include "common/bytes.h"
#include "common/macros.h"
#include "common/slice.h"

struct buffer {
    char *data;
    size_t length, capacity;
    size_t limit; /* growth past this fails; 0 for no limit */
    bool failed;
};

/* Frees the bytes and clears `failed`. The limit stays, and the buffer can be used again. */
void buffer_release(struct buffer *buffer);

bool buffer_grow(struct buffer *buffer, size_t extra);

/* Makes room for `extra` more bytes, which may move `data`. */
static inline bool buffer_reserve(struct buffer *buffer, size_t extra) {
    return LIKELY(extra < buffer->capacity - buffer->length) || buffer_grow(buffer, extra);
}

static inline char *buffer_end(const struct buffer *buffer) {
    return buffer->data + buffer->length;
}

/* Takes in what was written, after a reserve, from buffer_end up to `end`. */
static inline void buffer_extend_to(struct buffer *buffer, const char *end) {
    buffer->length = (size_t)(end - buffer->data);
}

static inline void buffer_append(struct buffer *buffer, struct slice bytes) {
    if (buffer_reserve(buffer, bytes.length))
        buffer_extend_to(buffer, store_bytes(buffer_end(buffer), bytes.data, bytes.length));
}

static inline void buffer_append_byte(struct buffer *buffer, char byte) {
    if (buffer_reserve(buffer, 1)) buffer->data[buffer->length++] = byte;
}

static inline struct slice buffer_slice(const struct buffer *buffer) {
    return (struct slice){buffer->data ? buffer->data : "", buffer->length};
}

/* A large buffer doubles as it grows, but only the part in use is resident. */
static inline size_t buffer_resident_size(const struct buffer *buffer) {
    return MIN(buffer->capacity, buffer->length + MIB);
}

/* Cuts the buffer back to `length` bytes and forgets any failure. */
static inline void buffer_rewind(struct buffer *buffer, size_t length) {
    buffer->length = length;
    buffer->failed = false;
}

/* Empties the buffer, and frees it if it has grown past `kept_capacity`. */
void buffer_reset(struct buffer *buffer, size_t kept_capacity);

/* Gives up the room past `kept_capacity`, which is at least the length. That may move `data`. */
void buffer_shrink(struct buffer *buffer, size_t kept_capacity);

void buffer_drop_front(struct buffer *buffer, size_t count);
void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);
void buffer_vprintf(struct buffer *buffer, const char *format, va_list arguments) PRINTF_LIKE(2, 0);

/* The contents as a C string, valid until the next change. */
const char *buffer_text(struct buffer *buffer);
