#include "common/buffer.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

enum { SMALLEST_CAPACITY = 256, PRINTF_GUESS = 128 };

void buffer_release(struct buffer *buffer) {
    free(buffer->data);
    *buffer = (struct buffer){.limit = buffer->limit};
}

static bool refuse(struct buffer *buffer) {
    buffer->failed = true;
    return false;
}

/* Capacity always exceeds length by a byte, which buffer_text and vsnprintf use. */
bool buffer_grow(struct buffer *buffer, size_t extra) {
    size_t limit = buffer->limit ? buffer->limit : SIZE_MAX / 4;
    if (buffer->length > limit || extra > limit - buffer->length) return refuse(buffer);

    size_t needed = buffer->length + extra + 1;
    size_t capacity = MAX(needed, MAX(buffer->capacity * 2, SMALLEST_CAPACITY));
    capacity = MIN(capacity, limit + 1);
    char *data = realloc(buffer->data, capacity);
    if (!data && capacity > needed + MIB) {
        capacity = needed + MIB;
        data = realloc(buffer->data, capacity);
    }
    if (!data) return refuse(buffer);
    buffer->data = data;
    buffer->capacity = capacity;
    return true;
}

void buffer_reset(struct buffer *buffer, size_t kept_capacity) {
    if (buffer->capacity > kept_capacity) buffer_release(buffer);
    buffer_rewind(buffer, 0);
}

void buffer_shrink(struct buffer *buffer, size_t kept_capacity) {
    assert(kept_capacity >= buffer->length);
    char *data = buffer->capacity > kept_capacity + 1 ? realloc(buffer->data, kept_capacity + 1) : NULL;
    if (!data) return;
    buffer->data = data;
    buffer->capacity = kept_capacity + 1;
}

void buffer_drop_front(struct buffer *buffer, size_t count) {
    if (count == 0) return;
    assert(count <= buffer->length);
    buffer->length -= count;
    memmove(buffer->data, buffer->data + count, buffer->length);
}

void buffer_vprintf(struct buffer *buffer, const char *format, va_list arguments) {
    char guess[PRINTF_GUESS];
    va_list again;
    va_copy(again, arguments);
    int length = vsnprintf(guess, sizeof guess, format, arguments);
    if (length < 0) {
        buffer->failed = true;
    } else if (length < PRINTF_GUESS) {
        buffer_append(buffer, (struct slice){guess, (size_t)length});
    } else if (buffer_reserve(buffer, (size_t)length)) {
        buffer->length += (size_t)vsnprintf(buffer_end(buffer), (size_t)length + 1, format, again);
    }
    va_end(again);
}

void buffer_printf(struct buffer *buffer, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(buffer, format, arguments);
    va_end(arguments);
}

const char *buffer_text(struct buffer *buffer) {
    if (!buffer->data) return "";
    buffer->data[buffer->length] = '\0';
    return buffer->data;
}
