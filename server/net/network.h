/* Moving bytes between sockets and clients.
 *
 * libuv says only which sockets are ready; the reading and writing are ours. That lets one turn gather
 * requests from every ready client into a batch, and send all their replies after one write to the log. */
#pragma once

#include <uv.h>

#include "common/list.h"
#include "server/net/listeners.h"

struct keyspace;

/* Why a client's next request has to wait. */
enum wait {
    WAIT_FOR_NOTHING,
    WAIT_FOR_JOB,    /* its last request has no reply yet */
    WAIT_FOR_WRITES, /* its next one is a write, and those are held back */
    WAIT_FOR_SYNC,   /* its replies may not leave before the log is on the disk */
    WAIT_REASONS,
};

struct network {
    struct list clients; /* all that are open */
    struct list ready;   /* have input to read or to run */
    struct list unsent;  /* have output to try sending */
    struct list waiting[WAIT_REASONS];
    size_t client_count, client_bytes;
    size_t held_files; /* that clients keep open: snapshots in use, and downloads */
    uint64_t last_client_id;

    struct batch *batch, *busy_batch; /* the second serves clients from inside a busy script */
    struct ring *ring;                /* NULL when socket calls are not batched */
    struct ssl_ctx_st *tls;
    struct listeners listeners;
};

void network_init(struct network *network);
bool network_start(struct server *server, struct error *error);
void network_stop(struct server *server);
void network_deinit(struct network *network);

/* Past the first few, a file that is kept open for clients takes a descriptor from those that connections may
 * have. So the ones that saving needs stay free. */
bool network_hold_file(struct network *network, struct error *error);
void network_release_file(struct network *network);
bool network_has_room_for_client(const struct server *server);

/* Takes over the context, for new connections. */
void network_switch_tls(struct network *network, struct ssl_ctx_st *tls);

/* For the end of loading, when no client can have a view. */
void network_switch_keyspace(struct network *network, struct keyspace *keys);

static inline bool network_has_work(const struct network *network) {
    return !list_is_empty(&network->ready) || !list_is_empty(&network->unsent);
}

/* One turn's worth of accepting and serving, without the loop: for a script that is holding it up. */
void network_serve_while_busy(struct server *server);

/* intake.c: reads from the ready clients and runs their requests. */
void intake_serve(struct server *server);
struct batch *batch_create(void);
void batch_destroy(struct batch *batch);

/* outflow.c: writes the log, then every reply that may leave. */
void outflow_flush(struct server *server);

/* limits.c: looks at a share of the clients, for timeouts and idle buffers. Called on every tick. */
void clients_sweep(struct server *server);

void clients_resume(struct server *server, enum wait reason);

/* After the journal has decided the fate of some tickets. */
void clients_review_tickets(struct server *server);
