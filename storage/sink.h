/* Passing a flat value to an entry_sink from a stream. */
#pragma once

#include "common/input.h"
#include "storage/entry.h"

#define SINK_MOST_GATHERED (64 * KIB) /* no value this short reaches `add_from` */

/* If it fails because the input has, the caller knows better what to say. */
bool sink_add_from(struct entry_sink sink, unsigned db, const struct entry *entry, struct input *value,
                   struct error *error);
