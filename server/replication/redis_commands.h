/* What to do with each command in a Redis's stream. */
#pragma once

#include "server/replication/source.h"
#include "server/replication/wire.h"

/* Before anything of its transaction has been run. False if Firn lacks it, and may not skip it. */
bool redis_command_check(struct replication *replication, const struct message *command, struct fault *fault);

/* SELECT changes *db. A command that fails has changed nothing, unless it is one that Firn runs as several.
 */
bool redis_command_run(struct replication *replication, const struct message *command, unsigned *db,
                       struct fault *fault);
