/* notify-keyspace-events: publishing what happens to keys.
 *
 * A command announces what it has done, since only it knows the name of that. The rest follows from effects:
 * that a key is new, has expired or was evicted, and all that a replica replays. */
#pragma once

#include "server/execute/call.h"

/* For a command that will not be run again. A snapshot's keys have no events. */
void call_announce(const struct call *call, enum event_class class, const char *name, struct slice key);
void call_announce_transfer(const struct call *call, const struct transfer *transfer, bool removes_source);

enum event_class event_class_of(enum value_type type);

void key_events_notice(struct executor *executor, const struct effect *effect);
