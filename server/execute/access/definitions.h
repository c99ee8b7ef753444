/* Users as the configuration defines them, and as it would have to for them to come back. */
#pragma once

#include "server/execute/access/users.h"

/* From `aclfile`, or else from the `user` lines. The default user is always among them, and gets
 * `requirepass` unless it has a password of its own. `users` is empty, and is to be released even after a
 * failure. */
bool definitions_load(struct users *users, struct rule_context context, struct error *error);

bool definitions_save_aclfile(const struct users *users, struct rule_context context, struct error *error);

/* For CONFIG REWRITE, as in user_lines.h. The default user is left out if `requirepass` says it all. */
bool definitions_list(const struct users *users, struct rule_context context, struct buffer *lines);
