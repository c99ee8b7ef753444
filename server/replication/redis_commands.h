/* What to do with each command in a Redis's stream. */
#pragma once

#include "server/replication/source.h"
#include "server/replication/wire.h"

/* What one command leaves for the next. */
struct redis_session {
    struct replication *replication;
    unsigned db;
    unsigned checked_db; /* what `db` will be, once the commands that have been checked have run */
    char reported[512];  /* the names of commands that have been skipped, between spaces */
};

/* Before anything of its transaction has been run. It fails if it is plain already that the command cannot be
 * applied, and waits while a large collection that it needs is being loaded. */
enum progress redis_command_check(struct redis_session *session, const struct message *command,
                                  struct fault *fault);

/* A command that fails has changed nothing, unless it is one that Firn runs as several. */
bool redis_command_run(struct redis_session *session, const struct message *command, struct fault *fault);
