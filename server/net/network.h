/* Moves bytes between sockets and a handler, which it meets only as batches of requests. It knows no command.
 *
 * libuv says only which sockets are ready; the reading and writing are ours. That lets one turn gather
 * requests from every ready connection into a batch, and send all their replies after one write to the log.
 */
#pragma once

#include <uv.h>

#include "proto/request.h"
#include "server/config/settings.h"
#include "server/observe/stats.h"
#include "server/os/closer.h"
#include "server/os/descriptors.h"
#include "server/os/stopwatch.h"

struct connection;
struct network;
struct ssl_ctx_st;

enum { BATCH_REQUESTS = 64 };

/* Requests from one or more connections, each connection's together and in order. */
struct batch {
    struct batched {
        struct connection *connection;
        struct request request; /* its arguments are among the batch's */
        void *command;          /* the handler's own, from `identify` to `run` */
    } requests[BATCH_REQUESTS];
    size_t count;
    struct arguments arguments;
};

/* A connection's session is whatever the handler keeps for it. */
struct request_handler {
    void *context;

    /* Makes the session. NULL when memory has run out. */
    void *(*open)(void *context, struct connection *connection);

    /* `close` can come in the middle of any command, even the session's own; `destroy` follows at the end of
     * the turn. */
    void (*close)(void *session);
    void (*destroy)(void *session);

    /* Looks at the requests from `first` on, which are one connection's. Returns the place of the first that
     * may run for long, and so must share its batch with no other connection; or the batch's count. */
    size_t (*identify)(void *context, struct batch *batch, size_t first);

    /* Runs each request whose connection_can_run, and then calls connection_consume or connection_skip. Any
     * that it leaves is offered again later. */
    void (*run)(void *context, const struct batch *batch);
};

/* Moments in a turn at which no request is half run, unless network_serve_nested was called. */
struct network_events {
    void *context;
    void (*between_batches)(void *context);
    void (*before_sending)(void *context);
};

/* All of these outlive it. */
struct network_parts {
    const struct settings *settings;
    uv_loop_t *loop;
    struct stats *stats;
    const struct stopwatch *stopwatch;
    struct closer *closer;
    struct descriptors *descriptors;
};

/* It opens nothing yet. NULL when memory has run out. */
struct network *network_create(const struct network_parts *parts);

/* Connections wait in the backlog until network_begin_accepting, which may be called more than once. */
bool network_listen(struct network *network, const struct request_handler *handler,
                    const struct network_events *events, struct error *error);
void network_begin_accepting(struct network *network);
void network_report_listeners(const struct network *network);

/* Serves a socket that is already connected, and takes it over unless this fails. */
bool network_adopt(struct network *network, int fd);

/* A turn: reads from the ready connections and runs their requests; then sends every reply that may leave. */
void network_serve(struct network *network);
void network_flush(struct network *network);

/* All of a turn, accepting and polling too, from inside a request that is holding the loop up. */
void network_serve_nested(struct network *network);

/* Whether there is something to read or run; and that or something to send, which no socket will announce. */
bool network_has_input(const struct network *network);
bool network_has_work(const struct network *network);

/* Looks at a share of the connections, for timeouts and idle buffers. */
void network_tick(struct network *network);

/* While this is so, a connection that has not logged in has tight limits, and protected mode does not apply.
 */
void network_require_login(struct network *network, bool is_required);

/* Takes over a context from tls.h, for new connections. */
void network_switch_tls(struct network *network, struct ssl_ctx_st *tls);

/* What the connections and their sessions hold. */
size_t network_memory(const struct network *network);

/* How socket calls are batched. */
enum network_batching { BATCHING_NONE, BATCHING_IO_URING, BATCHING_AIO };
enum network_batching network_batching(const struct network *network);

void network_stop_listening(struct network *network);
void network_close_all(struct network *network);

/* After the loop has ended. */
void network_destroy(struct network *network);
