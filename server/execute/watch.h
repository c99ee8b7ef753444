/* WATCH: noticing that a key has changed since a session asked. */
#pragma once

#include "storage/effect.h"

struct executor;
struct session;

/* In the session's database. False when memory has run out, and then the watch counts as tripped. */
bool watch_add(struct session *session, struct slice key);
void watch_clear(struct session *session);
bool watch_has_tripped(struct session *session);

/* As keyspace_probe, for the keys that watch_has_tripped looks for. */
void watch_probe(struct session *session);

/* Before the effect takes place. */
void watch_notice(struct executor *executor, const struct effect *effect);
void watch_trip(struct session *session);
void watch_trip_all(struct executor *executor);
