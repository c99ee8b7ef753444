/* Messages on a link. Each is a RESP array of bulk strings, like a request and like a Redis's commands. */
#pragma once

#include "proto/reply.h"
#include "proto/request.h"
#include "server/replication/published.h"

/* From a Firn primary. */
#define WIRE_LINEAGE "lineage"   /* bytes */
#define WIRE_SNAPSHOT "snapshot" /* its size, and the offset that it stands at */
#define WIRE_FILE "file"         /* the snapshot's next bytes */
#define WIRE_SEGMENT "segment"   /* its salt, and where its next bytes lie in the file and in the history */
#define WIRE_LOG "log"           /* those bytes */
#define WIRE_PUBLISH "publish"   /* a channel and a message */
#define WIRE_SPUBLISH "spublish" /* the same, for a shard channel */
#define WIRE_PING "ping"
#define WIRE_DAMAGED "damaged" /* why it cannot read back its own files */
#define WIRE_ERROR "error"     /* why it cannot go on for any other reason */

/* From a Firn replica. */
#define WIRE_ACK "ack"     /* the offset that it has applied; with a log, also the one that it has logged */
#define WIRE_ALIVE "alive" /* in place of that, during a full sync */

#define WIRE_PIECE_BYTES (256 * KIB) /* of a file or the log; it divides FILE_WRITE_GRAIN */

/* The arguments follow. */
static inline void wire_begin(struct reply *out, const char *name, size_t arguments) {
    reply_array(out, 1 + arguments);
    reply_text(out, name);
}

/* All 64 bits survive, as a signed number. */
static inline void wire_number(struct reply *out, uint64_t number) {
    reply_integer_as_text(out, (int64_t)number);
}

/* All zeros to start with. */
struct wire_reader {
    struct request_parser parser;
    struct arguments arguments;
};

/* It borrows from the input and the reader, until the next is read. */
struct message {
    const struct slice *argv;
    size_t argc, size;
};

enum request_result wire_read(struct wire_reader *reader, struct slice input, struct message *message);
void wire_reader_deinit(struct wire_reader *reader);

static inline bool message_is(const struct message *message, const char *name, size_t arguments) {
    return message->argc == 1 + arguments && slice_is(message->argv[0], name);
}

/* A Redis words these as a Firn does. */
static inline bool message_is_published(const struct message *message) {
    return message_is(message, WIRE_PUBLISH, 2) || message_is(message, WIRE_SPUBLISH, 2);
}

static inline struct published published_in(const struct message *message) {
    return (struct published){message->argv[1], message->argv[2], message_is(message, WIRE_SPUBLISH, 2)};
}

/* Whether it has this name and just so many numbers, which it gives. */
bool message_has_numbers(const struct message *message, const char *name, uint64_t *numbers, size_t count);
