/* The commands of Redis and Valkey that Firn lacks. A framework may swallow the error for one, so the
 * operator is told as well. Only a name from the list is ever recorded: any other word could be a password.
 */
#pragma once

#include <stdint.h>

#include "common/slice.h"

struct server;

enum { MOST_MISSING_COMMANDS = 256 };

struct missing_commands {
    size_t count; /* of those that have been used, in the order of their first use */
    struct missing_command {
        struct slice name; /* "hset", or "client|tracking" */
        uint64_t calls;
    } used[MOST_MISSING_COMMANDS];
};

/* Counts a request that names none of Firn's commands, and logs the first of its kind. */
void missing_note(struct server *server, const struct slice *argv, size_t argc);

/* Whether this is such a command, as a whole. */
bool missing_has_name(struct slice name);
