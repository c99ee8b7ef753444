/* Applies logged effects to a keyspace. */
#pragma once

#include "storage/keyspace/keyspace.h"
#include "storage/log/lineage.h"

/* The payload is well-formed. No key counts as expired meanwhile, since one may have been changed after the
 * deadline that it had earlier. Moves the lineage on, and adds the number of effects to *applied. */
bool replay_payload(struct keyspace *keys, struct slice payload, struct lineage *lineage, uint64_t *applied,
                    struct error *error);
