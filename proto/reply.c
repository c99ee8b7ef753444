#include "proto/reply.h"

#include <assert.h>

void reply_null_array(struct reply *reply) {
    buffer_append(&reply->bytes, reply->resp3 ? SLICE("_\r\n") : SLICE("*-1\r\n"));
}

void reply_integer_as_text(struct reply *reply, int64_t number) {
    char text[INT64_TEXT_MAX];
    reply_bulk(reply, (struct slice){text, (size_t)(format_int64(text, number) - text)});
}

void reply_double(struct reply *reply, double number) {
    char digits[DOUBLE_TEXT_MAX];
    struct slice text = format_double(digits, number);
    if (reply->resp3)
        reply_line(reply, ',', text);
    else
        reply_bulk(reply, text);
}

void reply_boolean(struct reply *reply, bool truth) {
    if (reply->resp3)
        reply_line(reply, '#', truth ? SLICE("t") : SLICE("f"));
    else
        reply_integer(reply, truth);
}

void reply_line(struct reply *reply, char type, struct slice text) {
    if (!buffer_reserve(&reply->bytes, 1 + text.length + 2)) return;
    char *at = buffer_end(&reply->bytes);
    *at++ = type;
    for (size_t i = 0; i < text.length; i++) {
        char c = text.data[i];
        *at++ = (char)(c == '\r' || c == '\n' || c == '\0' ? ' ' : c);
    }
    buffer_extend_to(&reply->bytes, store_bytes(at, "\r\n", 2));
}

void reply_verbatim(struct reply *reply, const char *format, struct slice text) {
    if (!reply->resp3) {
        reply_bulk(reply, text);
        return;
    }
    reply_header(reply, '=', (int64_t)text.length + 4);
    buffer_append(&reply->bytes, (struct slice){format, 3});
    buffer_append_byte(&reply->bytes, ':');
    buffer_append(&reply->bytes, text);
    buffer_append(&reply->bytes, SLICE("\r\n"));
}

void reply_array(struct reply *reply, size_t count) {
    reply_header(reply, '*', (int64_t)count);
}

void reply_map(struct reply *reply, size_t pairs) {
    if (reply->resp3)
        reply_header(reply, '%', (int64_t)pairs);
    else
        reply_array(reply, 2 * pairs);
}

void reply_set(struct reply *reply, size_t count) {
    reply_header(reply, reply->resp3 ? '~' : '*', (int64_t)count);
}

void reply_push(struct reply *reply, size_t count) {
    reply_header(reply, reply->resp3 ? '>' : '*', (int64_t)count);
}

void reply_move_header(struct reply *reply, size_t elements_start, size_t header_start) {
    if (reply->bytes.failed) return;
    char header[64], *elements = reply->bytes.data + elements_start;
    size_t size = reply->bytes.length - header_start;
    assert(size <= sizeof header);
    memcpy(header, reply->bytes.data + header_start, size);
    memmove(elements + size, elements, header_start - elements_start);
    memcpy(elements, header, size);
}

void reply_close_array(struct reply *reply, size_t elements_start, size_t count) {
    size_t header_start = reply->bytes.length;
    reply_array(reply, count);
    reply_move_header(reply, elements_start, header_start);
}
