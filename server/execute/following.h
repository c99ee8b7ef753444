/* What replication asks of this layer, and the session through which a primary's changes are made.
 *
 * What a primary has done cannot be refused or put off here. So no admission applies, `maxmemory` is not
 * heeded, and a cold page is read on the spot. */
#pragma once

#include "server/replication/replication.h"

struct executor;
struct following;

/* NULL when memory has run out. */
struct following *following_create(struct executor *executor);
void following_destroy(struct following *following);

struct replication_events following_events(struct following *following);
