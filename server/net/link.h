/* A socket between a primary and a replica, with a buffer each way.
 *
 * It calls nobody. The socket's readiness only makes the loop turn, and its owner looks at it on every turn.
 */
#pragma once

#include "common/error.h"
#include "proto/reply.h"
#include "server/os/address.h"

struct link;
struct network;
struct transport;

/* Takes over the transport, even if it fails. With an `id` of 0 it gets a new one, from the connections'
 * series. NULL when memory has run out. */
struct link *link_create(struct network *network, struct transport *transport, uint64_t id);

/* Harmless for NULL. */
void link_close(struct link *link);

/* Why nothing more will arrive, or NULL. What has arrived can still be taken. */
const char *link_failure(const struct link *link);

/* Reads once, if the socket has said that there is something. That moves the input. False if nothing came. */
bool link_receive(struct link *link);
struct slice link_input(const struct link *link);
void link_consume(struct link *link, size_t bytes);

/* An owner that is not going to read says so, or the loop would spin. */
void link_want_input(struct link *link, bool wants);

struct reply *link_output(struct link *link);
size_t link_unsent_bytes(const struct link *link);

/* As much as the socket takes. */
void link_send(struct link *link);

size_t link_memory(const struct link *link);

struct link_status {
    uint64_t id;
    int fd;
    struct address_text peer, local;
    uint64_t age_ms, idle_ms; /* since anything arrived */
    size_t unread_bytes, unsent_bytes, memory;
};
struct link_status link_status(const struct link *link);
