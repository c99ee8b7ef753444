/* Stopping without losing data. Writes wait while the last snapshot is taken. If it fails and the log does
 * not hold everything, the server carries on, as Redis does. */
#pragma once

#include <stdbool.h>

struct client;
struct job;
struct server;

struct shutdown_options {
    bool save, no_save; /* with neither, save if there are save points and something has changed */
    bool force;         /* stop even if saving fails */
};

/* `client`, unless NULL, gets a reply only if the shutdown fails. */
void shutdown_begin(struct server *server, struct client *client, struct shutdown_options options);

/* For the job that takes the last snapshot. */
void shutdown_after_save(struct job *job);

/* For a script that will not end: exits on the spot, dropping the writes that nobody has been told of. */
_Noreturn void shutdown_abruptly(struct server *server);
