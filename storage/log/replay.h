/* Applies logged effects to a keyspace. */
#pragma once

#include "storage/keyspace/keyspace.h"

/* The payload is well-formed. Expiry must be held off, with a time of zero. Adds its effects to *applied. */
bool replay_payload(struct keyspace *keys, struct slice payload, uint64_t *applied, struct error *error);
