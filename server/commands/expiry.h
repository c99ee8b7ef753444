/* Deadlines as commands state them. */
#pragma once

#include "server/execute/key_events.h"

struct time_form {
    int64_t unit_ms;
    bool is_absolute;
};

extern const struct time_form in_seconds, in_milliseconds, at_second, at_millisecond;

/* Gives a Unix time in milliseconds, or replies with an error. */
bool call_parse_deadline(struct call *call, struct slice text, const struct time_form *form,
                         bool must_be_positive, int64_t *deadline);

/* These announce what they do. The first deletes the key if the deadline is not in the future. */
enum status expire_at(struct call *call, struct slice key, int64_t deadline);
enum status expire_never(struct call *call, struct slice key);
enum status delete_and_announce(struct call *call, struct slice key);
