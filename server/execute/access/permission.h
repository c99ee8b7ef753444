/* Whether a user's rules allow a request. All that it knows of a command comes from that one's row. */
#pragma once

#include "server/execute/access/rules.h"

enum denial_reason { DENIED_NOTHING, DENIED_COMMAND, DENIED_KEY, DENIED_CHANNEL, DENIED_LOGIN };

struct denial {
    enum denial_reason reason;
    struct slice object; /* the command's name, or one of the request's words */
};

/* The request has as many words as its command needs. */
struct denial find_denial(const struct rules *rules, const struct command_entry *command,
                          const struct slice *argv, size_t argc);

/* A pattern can be subscribed to only if a rule has that very pattern. */
bool may_use_channel(const struct rules *rules, struct slice name, bool is_pattern);
