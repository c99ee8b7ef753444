/* One server: a loop, and the parts that run on it. Only server.c knows them all, and joins them up. */
#pragma once

#include <uv.h>

#include "server/commands/services.h"
#include "server/config/settings.h"

struct executor;
struct persistence;
struct server;

/* Takes the data directory, listens, and recovers the data. The working directory is the data directory,
 * and SIGTERM and SIGINT are blocked. NULL on failure. A server that is told to stop meanwhile comes back
 * stopped. */
struct server *server_create(const struct settings *settings, const char *config_path, struct error *error);

bool server_has_stopped(const struct server *server);

/* As they are now, after any CONFIG SET. */
const struct settings *server_settings(const struct server *server);

/* If the settings name one. The server removes it as it stops. */
void server_write_pidfile(struct server *server);

/* Returns once the server has stopped. */
void server_run(struct server *server);

void server_destroy(struct server *server);

/* For a fuzzer, which turns the loop itself and looks at what a client has left behind. */
struct server_parts {
    uv_loop_t *loop;
    struct network *network;
    struct persistence *persistence;
    struct executor *executor;
    struct scripts *scripts;
};
struct server_parts server_parts(struct server *server);
