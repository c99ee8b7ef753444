/* TLS on a connection's socket, through OpenSSL. */
#pragma once

#include <sys/types.h>

#include "server/config/settings.h"

struct client;

struct ssl_ctx_st *tls_context_create(const struct settings *settings, struct error *error);
void tls_context_destroy(struct ssl_ctx_st *context);

/* The handshake happens within the first reads and writes. NULL when memory has run out. */
struct ssl_st *tls_session_create(struct ssl_ctx_st *context, int fd);

/* Says goodbye if the socket has room, and frees the session. */
void tls_session_destroy(struct ssl_st *session);

/* As transport_read and transport_write. `room` is at least one TLS record's 16 KB. */
ssize_t tls_read(struct client *client, char *to, size_t room);
ssize_t tls_write(struct client *client, struct slice bytes);
