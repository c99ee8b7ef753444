/* Parses bytes into requests: RESP arrays of bulk strings, and inline commands.
 *
 * Nothing is copied or changed, so a request can be parsed again later. The caller keeps an incomplete
 * request's bytes and offers them again with more; the parser remembers how far it has looked, so the time
 * is linear however the bytes are split. Memory follows the bytes that have arrived, never a length that
 * they announce. */
#pragma once

#include <stdint.h>

#include "common/macros.h"
#include "common/slice.h"

#define REQUEST_LINE_MAX (64 * KIB)

/* All zeros is a parser at the start of a request. */
struct request_parser {
    size_t checked;              /* bytes known to be whole elements */
    size_t searched;             /* bytes after those known to hold no line end */
    uint32_t announced, missing; /* elements in all, and still to come */
};

/* The memory that the elements seen so far will take as arguments, beyond their own bytes. */
static inline size_t request_parser_argument_bytes(const struct request_parser *parser) {
    return (parser->announced - parser->missing) * sizeof(struct slice);
}

struct request_limits {
    int64_t bulk_bytes; /* at least 10,000 */
    bool before_auth;   /* allows only ten elements of 16 KiB */
};

/* The arguments of some requests, one after another. All zeros is an empty list. */
struct arguments {
    struct slice *items;
    size_t count, capacity;
    char *words; /* where inline commands' arguments are unescaped to */
    size_t words_length;
};

struct request {
    size_t size;         /* of its bytes */
    size_t first, count; /* in the arguments; an empty line or array has none */
};

enum request_result { REQUEST_COMPLETE, REQUEST_INCOMPLETE, REQUEST_MALFORMED, REQUEST_NO_MEMORY };

/* For REQUEST_MALFORMED: what follows "Protocol error: " in Redis's reply. */
struct request_fault {
    char text[40];
};

/* Parses the request that `input` starts with. Only a complete one adds to `arguments`, which may move
 * their items, and which must not be full. */
enum request_result request_parse(struct request_parser *parser, struct slice input,
                                  const struct request_limits *limits, struct arguments *arguments,
                                  struct request *request, struct request_fault *fault);

static inline bool arguments_are_full(const struct arguments *arguments) {
    return arguments->words_length > REQUEST_LINE_MAX;
}

void arguments_clear(struct arguments *arguments);
void arguments_deinit(struct arguments *arguments);
