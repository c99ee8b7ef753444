/* Stopping without losing data. Writes wait from the start. What has to be saved is decided only when no
 * command is under way, from the files as they are then. If the next start would lack something that the
 * settings promise, the server carries on, as Redis does. */
#pragma once

#include <stdbool.h>

struct client;
struct job;
struct server;

struct shutdown_options {
    bool save, no_save; /* with neither, save only if there is a reason to */
    bool force;         /* stop even if saving fails */
};

/* `client`, unless NULL, gets a reply only if the shutdown fails. */
void shutdown_begin(struct server *server, struct client *client, struct shutdown_options options);

/* For the job that takes the last snapshot. */
void shutdown_after_save(struct job *job);

/* For a script that will not end: exits on the spot, dropping the writes that nobody has been told of. */
_Noreturn void shutdown_abruptly(struct server *server);
