/* Writes replies in RESP2 or RESP3. Running out of room sets the buffer's `failed`. */
#pragma once

#include "common/buffer.h"
#include "common/number.h"

struct reply {
    struct buffer bytes;
    bool resp3;
};

enum { REPLY_HEADER_MAX = 1 + INT64_TEXT_MAX + 2 };

static inline char *reply_store_header(char *to, char type, int64_t number) {
    *to++ = type;
    if (number >= 10 && number < 100) {
        *to++ = (char)('0' + number / 10);
        *to++ = (char)('0' + number % 10);
    } else {
        to = format_int64(to, number);
    }
    return store_bytes(to, "\r\n", 2);
}

static inline void reply_header(struct reply *reply, char type, int64_t number) {
    if (buffer_reserve(&reply->bytes, REPLY_HEADER_MAX))
        buffer_extend_to(&reply->bytes, reply_store_header(buffer_end(&reply->bytes), type, number));
}

static inline void reply_bulk(struct reply *reply, struct slice bytes) {
    if (!buffer_reserve(&reply->bytes, REPLY_HEADER_MAX + bytes.length + 2)) return;
    char *at = reply_store_header(buffer_end(&reply->bytes), '$', (int64_t)bytes.length);
    buffer_extend_to(&reply->bytes, store_bytes(store_bytes(at, bytes.data, bytes.length), "\r\n", 2));
}

/* The bytes of the bulk string that has just been written, until anything more is. */
static inline struct slice reply_last_bulk(const struct reply *reply, size_t length) {
    return (struct slice){buffer_end(&reply->bytes) - 2 - length, length};
}

static inline void reply_text(struct reply *reply, const char *text) {
    reply_bulk(reply, slice_of(text));
}

static inline void reply_ok(struct reply *reply) {
    buffer_append(&reply->bytes, SLICE("+OK\r\n"));
}

static inline void reply_integer(struct reply *reply, int64_t number) {
    reply_header(reply, ':', number);
}

static inline void reply_null(struct reply *reply) {
    buffer_append(&reply->bytes, reply->resp3 ? SLICE("_\r\n") : SLICE("$-1\r\n"));
}

void reply_null_array(struct reply *reply);
void reply_integer_as_text(struct reply *reply, int64_t number);
void reply_double(struct reply *reply, double number);
void reply_boolean(struct reply *reply, bool truth);

/* One line of the given type. Line ends and NULs in `text` become spaces, so it cannot forge a reply. */
void reply_line(struct reply *reply, char type, struct slice text);

static inline void reply_status(struct reply *reply, const char *text) {
    reply_line(reply, '+', slice_of(text));
}

/* Text to be shown as it is. `format` has three letters, such as "txt". */
void reply_verbatim(struct reply *reply, const char *format, struct slice text);

/* Each is followed by its elements; a map by twice as many. */
void reply_array(struct reply *reply, size_t count);
void reply_map(struct reply *reply, size_t pairs);
void reply_set(struct reply *reply, size_t count);
void reply_push(struct reply *reply, size_t count);

/* For a header that was not known in time: moves what has been written since `header_start` to just before
 * what was written from `elements_start`. It is at most 64 bytes. */
void reply_move_header(struct reply *reply, size_t elements_start, size_t header_start);

/* Makes an array of the `count` elements that have been written from `elements_start`. */
void reply_close_array(struct reply *reply, size_t elements_start, size_t count);
