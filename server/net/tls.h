/* TLS on a connection's socket, through OpenSSL. */
#pragma once

#include <sys/types.h>

#include "server/config/settings.h"

struct transport;

struct ssl_ctx_st *tls_context_create(const struct settings *settings, struct error *error);
void tls_context_destroy(struct ssl_ctx_st *context);

/* The handshake happens within the first reads and writes. NULL when memory has run out. */
struct ssl_st *tls_stream_create(struct ssl_ctx_st *context, int fd);

/* The same as a client, for a primary of this name. NULL on failure. */
struct ssl_st *tls_stream_to(const struct settings *settings, const char *host, int fd, struct error *error);

/* Straight after a read or a write has failed: why, or NULL if errno tells. */
const char *tls_last_failure(void);

/* Says goodbye if the socket has room, and frees the stream. */
void tls_stream_destroy(struct ssl_st *stream);

/* As transport_read and transport_write. `room` is at least one TLS record's 16 KB. */
ssize_t tls_read(struct transport *transport, char *to, size_t room);
ssize_t tls_write(struct transport *transport, struct slice bytes);
