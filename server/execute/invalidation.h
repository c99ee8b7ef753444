/* The messages that tell a tracking client, or the one that it redirects to, what is no longer valid. */
#pragma once

#include "common/slice.h"

struct session;

void invalidation_send_key(struct session *tracker, struct slice key);
void invalidation_send_all(struct session *tracker);

/* For keys that are already written as bulk strings. */
void invalidation_send_keys(struct session *tracker, struct slice bulks, size_t count);
