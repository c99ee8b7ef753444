/* One connection, and the session on it.
 *
 * Closing takes effect at once, but the memory lasts until the end of the loop's turn. So a pointer to a
 * client is safe for the rest of the turn in which it was found, whatever happens to the client. */
#pragma once

#include "proto/reply.h"
#include "proto/request.h"
#include "server/execute/interests.h"
#include "server/net/network.h"
#include "server/net/outbox.h"

/* With this much unsent, a client's requests may have to wait: see client_is_cheaper_to_pause. Its input is
 * still read, up to a limit of its own, since many libraries write a whole pipeline before they read. */
#define OUTPUT_PAUSE_BYTES (256 * KIB)
#define OUTPUT_PAUSE_BYTES_BEFORE_AUTH (1 * KIB)
#define READ_BYTES (64 * KIB)
#define DIRECT_VALUE_BYTES (16 * KIB) /* from here on, a copy costs more than a system call */

struct transaction {
    bool is_open, was_refused, watch_tripped;
    unsigned command_flags; /* of all the queued commands together */
    size_t count, most_arguments;
    struct buffer queue;
};

/* Replies that acknowledge writes which the log does not hold safely yet. */
struct unconfirmed {
    uint64_t ticket; /* see journal.h; 0 when there are none */
    size_t start, count;
    /* The session as the first of them left it. A later change to it cannot be taken back. */
    const struct keyspace *keys;
    unsigned db;
    bool resp3;
};

/* A file to be sent after the replies. */
struct download {
    int fd; /* -1 for none */
    uint64_t offset, size;
};

struct client {
    struct server *server;
    const struct settings *settings; /* the server's */
    struct keyspace *keys;           /* the server's, or its view's */
    unsigned db;
    bool is_authenticated, is_monitor, wants_rdb_only;
    struct command_entry *last_command;
    struct reply reply;
    size_t sent;          /* of the reply's bytes */
    struct outbox outbox; /* to be sent before them */
    struct unconfirmed unconfirmed;

    int fd;     /* -1 for the client through which scripts run commands */
    int polled; /* the events that libuv is watching for */
    struct ssl_st *tls;
    enum wait wait;
    int64_t cycles_left; /* of its turn, on the stopwatch */
    bool is_readable, input_ended, sends_much;
    bool has_backlog;     /* `unread` may hold a whole request */
    bool is_being_served; /* a batch holds its requests */
    bool is_closing;      /* runs nothing more, and closes once all is sent */
    bool is_closed;
    bool peer_is_gone; /* what it has sent is still run, and the replies are dropped */
    bool socket_is_full;
    bool tls_is_crossed; /* a read waits for the socket to be writable, or a write for it to be readable */

    /* Not yet run: the end of `input`, or while being served perhaps part of the batch's buffer. */
    struct slice unread;
    struct buffer input;
    struct request_parser parser;
    size_t output_credit; /* unsent output that the requests of earlier visits have paid for */
    size_t offered_bytes; /* of input for this visit, of which `unread` is left */

    struct list link, ready_link, unsent_link, wait_link, monitor_link;
    size_t accounted_bytes;
    uint64_t id;
    uint64_t created_ms, active_ms, over_soft_limit_ms; /* on the loop's clock */

    struct transaction transaction;
    struct interest_holder channels, patterns, watches;
    struct open_snapshot *view; /* after SNAPSHOT USE */
    struct job *job;
    struct download download;
    char *name, *library_name, *library_version; /* NULL when not set */
    uv_poll_t poll;
};

/* Takes over `fd` unless it fails. */
struct client *client_create(struct server *server, int fd, bool uses_tls);

/* For a client with no connection. */
void client_init(struct client *client, struct server *server);

void client_close(struct client *client);
void client_close_when_sent(struct client *client);

/* After an error on its socket. */
void client_lose_peer(struct client *client);

/* For a closed client, as soon as nothing borrows from them: a busy script can make the turn a long one. */
void client_drop_buffers(struct client *client);

/* Back to how a new connection starts, as by RESET. */
void client_reset_session(struct client *client);
void client_end_transaction(struct client *client);

/* Harmless if there is none. */
void client_end_download(struct client *client);

/* Takes over a use from catalog_enter, or with NULL returns to the live data. */
void client_use_view(struct client *client, struct open_snapshot *view);

/* Acts on UV_READABLE and UV_WRITABLE. */
void client_notice(struct client *client, int events);

/* Gives it a turn at running requests. */
void client_schedule(struct client *client);

/* Its replies go out at the end of this turn. */
void client_flush_later(struct client *client);

/* After adding output that it did not ask for. */
void client_after_push(struct client *client);

/* After anything that changes what the client can do next: reschedules it, closes it or adjusts polling. */
void client_settle(struct client *client);

void client_wait(struct client *client, enum wait reason);
void client_resume(struct client *client);

static inline size_t client_unsent_bytes(const struct client *client) {
    return client->reply.bytes.length - client->sent + client->outbox.unsent_bytes;
}

static inline size_t client_subscriptions(const struct client *client) {
    return client->channels.count + client->patterns.count;
}

static inline bool client_is_pushed_to(const struct client *client) {
    return client_subscriptions(client) > 0 || client->is_monitor;
}

static inline bool client_needs_auth(const struct client *client) {
    return UNLIKELY(!client->is_authenticated) && client->settings->requirepass[0];
}

/* For a client with OUTPUT_PAUSE_BYTES unsent. */
bool client_is_cheaper_to_pause(const struct client *client);

/* At the end of a visit by a batch, before its leftovers are moved. */
void client_credit_output(struct client *client);

static inline bool client_output_is_full(const struct client *client) {
    if (LIKELY(client_unsent_bytes(client) < OUTPUT_PAUSE_BYTES_BEFORE_AUTH)) return false;
    return client_needs_auth(client) ||
           (client_unsent_bytes(client) >= OUTPUT_PAUSE_BYTES && client_is_cheaper_to_pause(client));
}

static inline bool client_can_run(const struct client *client) {
    return client->wait == WAIT_FOR_NOTHING && client->cycles_left > 0 && !client->is_closing &&
           !client_output_is_full(client);
}

bool client_wants_input(const struct client *client);

struct address_text client_peer_address(const struct client *client);
struct address_text client_local_address(const struct client *client);

/* outflow.c: releases replies that were held with TICKET_FOR_SNAPSHOT, or after a failure makes errors of
 * them. */
void client_confirm_after_save(struct client *client, const struct error *failure);

/* outflow.c: sends a value straight from where it lies, and copies only what the socket has no room for. */
void client_reply_large_value(struct client *client, struct slice value);

static inline void client_reply_value(struct client *client, struct slice value) {
    if (LIKELY(value.length < DIRECT_VALUE_BYTES))
        reply_bulk(&client->reply, value);
    else
        client_reply_large_value(client, value);
}

/* limits.c: recounts the client's memory, and closes it, or the largest client, if a limit is passed. */
void client_check_limits(struct client *client);
const struct output_limit *client_output_limit(const struct client *client);
void client_close_for(struct client *client, const char *reason);
