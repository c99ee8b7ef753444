/* Random elements of a hash, a set or a sorted set, in time and memory that follow how many are wanted. */
#pragma once

#include "server/commands/collections.h"

/* HRANDFIELD, SRANDMEMBER or ZRANDMEMBER. */
void sampling_reply(struct call *call, enum value_type type);

/* SPOP. */
void sampling_pop(struct call *call);
