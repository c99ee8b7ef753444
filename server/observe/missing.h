/* The commands of Redis and Valkey that Firn lacks. A framework may swallow the error for one, so the
 * operator is told as well. Only a name from the list is ever recorded: any other word could be a password.
 */
#pragma once

#include <stdint.h>

#include "server/config/settings.h"

enum { MOST_MISSING_COMMANDS = 256 };

struct missing_commands {
    size_t count; /* of those that have been used, in the order of their first use */
    struct missing_command {
        struct slice name; /* "xadd", or "memory|stats" */
        uint64_t calls;
    } used[MOST_MISSING_COMMANDS];
};

/* Counts a request that names none of Firn's commands, and reports the first of its kind. */
void missing_note(struct missing_commands *missing, const struct settings *settings, const struct slice *argv,
                  size_t argc);

/* A command that has been reported is not reported again. */
void missing_reset_counts(struct missing_commands *missing);

/* Whether a request that starts with these words would be counted. */
bool missing_has_command(const struct slice *argv, size_t argc);
