/* Streams a keyspace, as it was at one instant, to another thread while its owner goes on changing it.
 *
 * The owner walks the live tables in small steps and copies records into a queue. A change to a record that
 * the walk has not reached copies the old one first. Large records are pinned and lent, not copied, and
 * large collections go in parts. Keys that are still frozen never pass through the queue: the reader takes
 * them from the backing file.
 *
 * The walk waits for a slow reader. Changes cannot, so the owner must hold them back while
 * freeze_is_congested, and memory then stays bounded. */
#pragma once

#include <stdatomic.h>

#include "storage/keyspace/keyspace.h"

struct freeze;

/* The instant is now, and keys that have expired are left out unless deadlines are suspended. `wake` is
 * called on the reader's thread whenever it has made room in the queue. Only one freeze at a time may exist
 * for a keyspace. NULL when memory has run out. */
struct freeze *freeze_begin(struct keyspace *keys, void (*wake)(void *context), void *context);

/* One bounded step of the walk. False when it is over, or waiting for the reader or for upkeep to load a
 * collection. */
bool freeze_step(struct freeze *freeze);

bool freeze_is_congested(const struct freeze *freeze);

/* Makes freeze_read fail soon. */
void freeze_cancel(struct freeze *freeze);
const atomic_bool *freeze_cancelled_flag(const struct freeze *freeze);

/* For the reader's thread, once: blocks until every entry that had not expired has gone to `sink`. It may
 * make a scratch file in `directory`. */
bool freeze_read(struct freeze *freeze, int directory, struct entry_sink sink, struct error *error);

/* Only after freeze_read has returned, or if it was never called. */
void freeze_end(struct freeze *freeze);
