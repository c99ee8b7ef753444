#include "proto/request.h"

#include <stdio.h>
#include <stdlib.h>

#include "common/number.h"
#include "common/words.h"

enum { ELEMENTS_BEFORE_AUTH = 10, BULK_BYTES_BEFORE_AUTH = 16384, KEPT_ARGUMENTS = 4096 };

void arguments_clear(struct arguments *arguments) {
    if (UNLIKELY(arguments->capacity > KEPT_ARGUMENTS)) arguments_deinit(arguments);
    arguments->count = arguments->words_length = 0;
}

void arguments_deinit(struct arguments *arguments) {
    free(arguments->items);
    free(arguments->words);
    *arguments = (struct arguments){0};
}

static bool grow(struct arguments *arguments) {
    size_t capacity = MAX(arguments->capacity * 2, 256);
    struct slice *items = realloc(arguments->items, capacity * sizeof *items);
    if (!items) return false;
    arguments->items = items;
    arguments->capacity = capacity;
    return true;
}

static inline bool push(struct arguments *arguments, struct slice argument) {
    if (UNLIKELY(arguments->count == arguments->capacity) && !grow(arguments)) return false;
    arguments->items[arguments->count++] = argument;
    return true;
}

static enum request_result malformed(struct request_fault *fault, const char *text) {
    snprintf(fault->text, sizeof fault->text, "%s", text);
    return REQUEST_MALFORMED;
}

/* Looks for `terminator` among the bytes of a line that have not been searched yet. */
static const char *find_line_end(struct request_parser *parser, struct slice line, char terminator) {
    size_t length = MIN(line.length, REQUEST_LINE_MAX + 1);
    const char *end = memchr(line.data + parser->searched, terminator, length - parser->searched);
    parser->searched = end ? (size_t)(end - line.data) : length;
    return end;
}

static enum request_result parse_inline(struct request_parser *parser, struct slice input,
                                        struct arguments *arguments, size_t *size,
                                        struct request_fault *fault) {
    const char *end = find_line_end(parser, input, '\n');
    if (!end)
        return input.length > REQUEST_LINE_MAX ? malformed(fault, "too big inline request")
                                               : REQUEST_INCOMPLETE;
    struct slice line = {input.data, (size_t)(end - input.data)}, word;
    *size = line.length + 1;
    if (!arguments->words) arguments->words = malloc(2 * REQUEST_LINE_MAX);
    if (!arguments->words) return REQUEST_NO_MEMORY;

    char *out = arguments->words + arguments->words_length;
    enum word_result result;
    while ((result = word_take(&line, &out, &word)) == WORD_FOUND)
        if (!push(arguments, word)) return REQUEST_NO_MEMORY;
    if (result == WORD_UNBALANCED) return malformed(fault, "unbalanced quotes in request");
    arguments->words_length = (size_t)(out - arguments->words);
    return REQUEST_COMPLETE;
}

/* A line such as "*3" or "$16". As in Redis, the byte after its CR is taken on trust. */
struct header {
    enum { HEADER_NUMBER, HEADER_NOT_A_NUMBER, HEADER_INCOMPLETE, HEADER_TOO_LONG } kind;
    int64_t number;
    size_t size;
};

static struct header parse_header(struct request_parser *parser, struct slice line) {
    const char *end = find_line_end(parser, line, '\r');
    if (!end)
        return (struct header){.kind = line.length > REQUEST_LINE_MAX ? HEADER_TOO_LONG : HEADER_INCOMPLETE};
    struct header header = {.size = (size_t)(end - line.data) + 2};
    if (header.size > line.length) return (struct header){.kind = HEADER_INCOMPLETE};
    parser->searched = 0;
    if (header.size < 3 || !parse_int64((struct slice){line.data + 1, header.size - 3}, &header.number))
        header.kind = HEADER_NOT_A_NUMBER;
    return header;
}

static enum request_result parse_count(struct request_parser *parser, struct slice input,
                                       const struct request_limits *limits, struct request_fault *fault) {
    struct header header = parse_header(parser, input);
    if (UNLIKELY(header.kind != HEADER_NUMBER || header.number > INT32_MAX)) {
        if (header.kind == HEADER_INCOMPLETE) return REQUEST_INCOMPLETE;
        return malformed(fault, header.kind == HEADER_TOO_LONG ? "too big mbulk count string"
                                                               : "invalid multibulk length");
    }
    if (UNLIKELY(limits->before_auth) && header.number > ELEMENTS_BEFORE_AUTH)
        return malformed(fault, "unauthenticated multibulk length");
    parser->announced = parser->missing = (uint32_t)MAX(header.number, 0);
    parser->checked = header.size;
    return REQUEST_COMPLETE;
}

static enum request_result reject_bulk(struct header header, char marker, struct request_fault *fault) {
    if (header.kind == HEADER_INCOMPLETE) return REQUEST_INCOMPLETE;
    if (header.kind == HEADER_TOO_LONG) return malformed(fault, "too big bulk count string");
    if (marker == '$') return malformed(fault, "invalid bulk length");
    snprintf(fault->text, sizeof fault->text, "expected '$', got '%c'", marker ? marker : ' ');
    return REQUEST_MALFORMED;
}

/* Carries on from where the parser stopped. With no `arguments`, only checks. */
static enum request_result parse_array(struct request_parser *parser, struct slice input,
                                       const struct request_limits *limits, struct arguments *arguments,
                                       struct request_fault *fault) {
    if (parser->checked == 0) {
        enum request_result result = parse_count(parser, input, limits, fault);
        if (result != REQUEST_COMPLETE) return result;
    }
    for (; parser->missing > 0; parser->missing--) {
        struct slice rest = slice_after(input, parser->checked);
        if (UNLIKELY(rest.length == 0)) return REQUEST_INCOMPLETE;
        struct header header = parse_header(parser, rest);
        if (UNLIKELY(header.kind != HEADER_NUMBER || rest.data[0] != '$' ||
                     (uint64_t)header.number > (uint64_t)limits->bulk_bytes))
            return reject_bulk(header, rest.data[0], fault);
        if (UNLIKELY(limits->before_auth) && header.number > BULK_BYTES_BEFORE_AUTH)
            return malformed(fault, "unauthenticated bulk length");
        size_t size = header.size + (size_t)header.number + 2;
        if (UNLIKELY(size > rest.length)) return REQUEST_INCOMPLETE;
        if (arguments && !push(arguments, (struct slice){rest.data + header.size, (size_t)header.number}))
            return REQUEST_NO_MEMORY;
        parser->checked += size;
    }
    return REQUEST_COMPLETE;
}

static NEVER_INLINE enum request_result parse_anything(struct request_parser *parser, struct slice input,
                                                       const struct request_limits *limits,
                                                       struct arguments *arguments, struct request *request,
                                                       struct request_fault *fault) {
    if (input.length == 0) return REQUEST_INCOMPLETE;
    enum request_result result;
    if (input.data[0] == '*') {
        /* The elements seen earlier were not kept. Check the rest, then collect them all in one more pass. */
        if (parser->checked > 0) {
            result = parse_array(parser, input, limits, NULL, fault);
            if (result != REQUEST_COMPLETE) return result;
            *parser = (struct request_parser){0};
        }
        result = parse_array(parser, input, limits, arguments, fault);
        request->size = parser->checked;
    } else {
        result = parse_inline(parser, input, arguments, &request->size, fault);
    }
    if (result != REQUEST_INCOMPLETE) *parser = (struct request_parser){0};
    if (result != REQUEST_COMPLETE) arguments->count = request->first;
    request->count = arguments->count - request->first;
    return result;
}

/* Steps over a header of this type with a number from 1 to 9999. Gives 0 for anything else. */
static ALWAYS_INLINE size_t take_short_header(const char **at, const char *end, char type) {
    enum { LONGEST = sizeof "$9999\r\n" - 1 };
    const char *p = *at;
    if (UNLIKELY(end - p < LONGEST || p[0] != type)) return 0;
    size_t number = (unsigned char)p[1] - (size_t)'0';
    if (UNLIKELY(number - 1 > 8)) return 0;
    for (p += 2; *p != '\r'; p++) {
        size_t digit = (unsigned char)*p - (size_t)'0';
        if (UNLIKELY(digit > 9 || number > 999)) return 0;
        number = number * 10 + digit;
    }
    *at = p + 2;
    return number;
}

/* Nearly every request is a whole array of short strings, within every limit. This takes those, and for
 * any other returns false and changes nothing. */
static ALWAYS_INLINE bool parse_ordinary(struct slice input, struct arguments *arguments,
                                         struct request *request) {
    const char *at = input.data, *end = at + input.length;
    size_t count = take_short_header(&at, end, '*');
    if (UNLIKELY(count == 0 || count > arguments->capacity - arguments->count)) return false;
    struct slice *items = arguments->items + arguments->count;
    for (size_t i = 0; i < count; i++) {
        size_t length = take_short_header(&at, end, '$');
        if (UNLIKELY(length == 0 || length + 2 > (size_t)(end - at))) return false;
        items[i] = (struct slice){at, length};
        at += length + 2;
    }
    arguments->count += count;
    request->count = count;
    request->size = (size_t)(at - input.data);
    return true;
}

enum request_result request_parse(struct request_parser *parser, struct slice input,
                                  const struct request_limits *limits, struct arguments *arguments,
                                  struct request *request, struct request_fault *fault) {
    request->first = arguments->count;
    bool is_fresh = parser->checked == 0 && parser->searched == 0;
    if (LIKELY(is_fresh && !limits->before_auth && parse_ordinary(input, arguments, request)))
        return REQUEST_COMPLETE;
    return parse_anything(parser, input, limits, arguments, request, fault);
}
