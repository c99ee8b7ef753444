/* What the files of this layer share. */
#pragma once

#include "server/net/connection.h"
#include "server/net/listeners.h"
#include "server/net/network.h"
#include "server/net/outbox.h"
#include "server/net/transport.h"

/* With this much unsent, a connection's requests may have to wait: see limits_want_pause. Its input is still
 * read, up to a limit of its own, since many libraries write a whole pipeline before they read. */
#define OUTPUT_PAUSE_BYTES (256 * KIB)
#define OUTPUT_PAUSE_BYTES_BEFORE_AUTH (1 * KIB)

#define NOTHING_HELD UINT64_MAX

#define READ_BYTES (64 * KIB)
#define SMALL_READ_BYTES (8 * KIB)

/* How long one connection's requests may run before the others go first. */
enum { VISIT_US = 5000 };

/* RUNNING <-> PAUSED or PARKED; from those to DRAINING; and from any to CLOSED. */
enum connection_state {
    CONNECTION_RUNNING,
    CONNECTION_PAUSED,
    CONNECTION_PARKED,
    CONNECTION_DRAINING, /* runs nothing more, and closes once all is sent */
    CONNECTION_CLOSED,
};

/* inflow.c's. */
struct inflow {
    enum inflow_state {
        INPUT_DRAINED, /* until the socket says otherwise */
        INPUT_READABLE,
        INPUT_ENDED, /* for good */
    } state;
    /* Not yet run: the end of `kept`, or during a visit perhaps part of a shared buffer. */
    struct slice unread;
    struct buffer kept;
    struct request_parser parser;
    bool may_have_request; /* `unread` has not been found to lack a whole one */
    bool comes_in_bulk;    /* the last read was not a small one */
};

/* outflow.c's. */
struct outflow {
    enum outflow_state {
        OUTPUT_FLOWING,
        OUTPUT_BLOCKED, /* until the socket has room */
        OUTPUT_BROKEN,  /* for good: the peer has gone */
    } state;
    struct outbox outbox; /* to be sent first */
    struct reply reply;
    size_t sent;                  /* of the reply's bytes */
    uint64_t reply_position;      /* of the first of them */
    struct reply_place held_from; /* its position is NOTHING_HELD when nothing is */
    struct download {
        int fd; /* -1 for none */
        uint64_t offset, size;
    } download; /* to be sent last */
};

struct connection {
    struct network *network;
    void *session;
    enum connection_state state;
    struct connection_terms terms;
    struct transport transport;
    struct inflow input;
    struct outflow output;

    /* intake.c's. A visit lasts from reading a connection until the last batch with its requests has run. */
    struct visit {
        bool is_under_way;
        int64_t cycles_left;
        size_t offered_bytes; /* of input, of which `unread` is left */
    } visit;
    uint64_t requests_run;

    /* limits.c's. */
    size_t output_credit; /* unsent output that the requests of earlier visits have paid for */
    size_t counted_bytes, evictable_bytes;
    uint64_t over_soft_limit_ms;

    struct list link, ready_link, unsent_link;
    uint64_t id;
    uint64_t created_ms, active_ms; /* on the loop's clock */
    int polled;                     /* the events that libuv is watching for */
    uv_poll_t poll;
};

struct network {
    const struct settings *settings;
    uv_loop_t *loop;
    struct stats *stats;
    const struct stopwatch *stopwatch;
    struct closer *closer;
    struct descriptors *descriptors; /* which has the count of connections */
    struct request_handler handler;
    struct network_events events;

    struct list connections;               /* all that are open */
    struct list ready;                     /* have input to read or to run */
    struct list unsent;                    /* have output to try sending */
    size_t counted_bytes, evictable_bytes; /* the connections' together */
    uint64_t last_id;
    bool requires_login;

    struct intake *intake, *nested_intake; /* the first is still in use while the second serves */
    struct ring *ring;                     /* NULL when socket calls are not batched */
    struct ssl_ctx_st *tls;
    struct listeners listeners;
};

static inline bool connection_is_closed(const struct connection *connection) {
    return connection->state == CONNECTION_CLOSED;
}

static inline bool connection_needs_auth(const struct connection *connection) {
    return UNLIKELY(!connection->terms.is_authenticated) && connection->network->requires_login;
}

static inline size_t outflow_unsent_bytes(const struct outflow *output) {
    return output->reply.bytes.length - output->sent + output->outbox.unsent_bytes;
}

static inline bool outflow_is_holding(const struct outflow *output) {
    return output->held_from.position != NOTHING_HELD;
}

/* connection.c */

/* Takes over `fd` unless it fails. */
struct connection *connection_create(struct network *network, int fd, bool uses_tls);

/* Acts on UV_READABLE and UV_WRITABLE. */
void connection_notice(struct connection *connection, int events);

/* Gives it a visit in the next network_serve, or a send in the next network_flush. */
void connection_visit_later(struct connection *connection);
void connection_flush_later(struct connection *connection);

/* Has the next network_flush send what it can, unless the socket will say when. */
void connection_send_later(struct connection *connection);

void connection_note_activity(struct connection *connection);
bool connection_wants_input(const struct connection *connection);

/* As connection_can_run, with the checks that are too slow to make for each request. */
bool connection_can_start_batch(const struct connection *connection);

/* After a visit or a send: decides what it does next. That may be another visit, polling, or closing. */
void connection_update(struct connection *connection);

/* listeners.c */

void tune_connection(int fd, int keepalive_seconds);

/* inflow.c */

void inflow_note_readable(struct inflow *input);

/* Reads into the connection's own buffer if it has bytes left over, and otherwise into `shared`, which it
 * then borrows. Returns how much of that it took. */
size_t inflow_read(struct connection *connection, char *shared, size_t room);

/* For a read that was made for it, with the result as from transport.h. It borrows the bytes. */
void inflow_take_read(struct connection *connection, const char *bytes, ssize_t result);

/* For a request that could not be parsed, though nothing unread comes before it. */
void inflow_stop_parsing(struct connection *connection, enum request_result result,
                         const struct request_fault *fault);

/* Copies what it has borrowed and not used. */
void inflow_keep_leftovers(struct connection *connection);

void inflow_release_if_empty(struct inflow *input);
void inflow_discard(struct inflow *input);

/* outflow.c */

void outflow_init(struct outflow *output);
void outflow_note_writable(struct outflow *output);
void outflow_break(struct outflow *output);
size_t outflow_held_bytes(const struct outflow *output);

/* Keeps a long backlog in pieces that can be freed as they are sent. */
void outflow_split_backlog(struct connection *connection);

void outflow_release_if_empty(struct outflow *output);

/* With the download. */
void outflow_discard(struct connection *connection);
void outflow_end_download(struct connection *connection);

/* intake.c */

struct intake *intake_create(void);
void intake_destroy(struct intake *intake);
void intake_serve(struct network *network, struct intake *intake);

/* limits.c */

/* Recounts the connection's memory, and closes it, or the largest connection, if a limit is passed. */
void limits_check(struct connection *connection);
void limits_forget(struct connection *connection);
const struct output_limit *limits_on_output(const struct connection *connection);

/* For one with OUTPUT_PAUSE_BYTES unsent: whether its requests should wait until that has gone. */
bool limits_want_pause(const struct connection *connection);

/* Whether so much is held back that its next batch should wait until some is released. */
bool limits_want_release(const struct connection *connection);

/* At the end of a visit, before the leftovers are moved. */
void limits_credit_output(struct connection *connection);
