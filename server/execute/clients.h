/* The clients that are connected, for commands that list or close them. */
#pragma once

#include "server/execute/session.h"
#include "server/execute/tracking.h"
#include "server/os/address.h"

struct executor;
struct peer;

size_t clients_count(const struct executor *executor);

/* Those that wait, or whose replies do. */
size_t clients_count_blocked(const struct executor *executor);

/* Those of them that wait for pages of a snapshot. */
size_t clients_count_waiting_for_disk(const struct executor *executor);

/* In the order of their IDs: the first for NULL, and NULL after the last. Ask before closing `previous`. */
struct session *clients_next(const struct executor *executor, const struct session *previous);

/* NULL if there is none. */
struct session *clients_find(const struct executor *executor, uint64_t id);

struct client_status {
    uint64_t id;
    struct address_text peer, local;
    const char *labels[LABEL_KINDS]; /* borrowed; empty when not set */
    int fd;
    uint64_t age_ms, idle_ms;
    unsigned db;
    const struct user *user; /* NULL for the link to a primary */
    int protocol;
    const char *last_command; /* NULL if it was unknown, or there has been none */
    size_t channels, patterns, shard_channels, queued_commands;
    struct tracking_status tracking;
    size_t unread_bytes, input_room, queued_bytes, unsent_bytes, memory;
    bool is_monitor, is_in_transaction, is_blocked, watch_is_tripped, is_closing;
    bool is_primary, is_replica, is_spared;
    bool polls_for_input, polls_for_output;
};
struct client_status client_status(const struct session *client);

/* A replication link has no session, but is listed and closed as a client is. */
struct client_status client_status_of_peer(const struct executor *executor, const struct peer *peer);

bool client_is_subscriber(const struct client_status *status);

/* Its line of CLIENT LIST, with no end. */
void client_describe(struct buffer *out, const struct client_status *status);

/* Ends a blocking command as its timeout would, or with an error. False if it is in none. */
bool client_unblock(struct session *client, bool with_error);

/* At once, with whatever it has not been sent. */
void client_close(struct session *client);
