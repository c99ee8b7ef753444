/* The commands that a user may run.
 *
 * The rules are kept as they were given, beside the set that they come to. So a category still means the same
 * once it has been saved, also to a release with more commands, and a rule for a command that Firn lacks
 * survives. */
#pragma once

#include "server/execute/registry.h"

struct command_set {
    uint64_t words[REGISTRY_SLOTS / 64];
};

/* All zeros allows nothing. */
struct command_rules {
    struct command_set allowed;
    bool starts_with_all;
    struct buffer list; /* of struct command_rule */
};

void command_rules_reset(struct command_rules *rules, bool allows_all);

/* For a rule that starts with + or -. Returns what is wrong with it, or NULL. A lack of memory sets the
 * list's `failed`. */
const char *command_rules_add(struct command_rules *rules, const struct registry *registry,
                              struct slice text);

size_t command_rules_count(const struct command_rules *rules);
bool command_rules_allow_all(const struct command_rules *rules);
bool command_rules_allow(const struct command_rules *rules, const struct command_entry *command,
                         const struct slice *argv, size_t argc);
void command_rules_describe(const struct command_rules *rules, const struct registry *registry,
                            struct buffer *out);
