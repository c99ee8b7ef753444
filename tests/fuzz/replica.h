/* A real replica in the fuzzer's process, made afresh for each input. It dials nothing: its link to the
 * primary is a socket pair, whose other end is written here. */
#pragma once

#include <stdint.h>

#include "common/slice.h"

/* primary_seeds.py has these too. */
enum replica_option {
    WITH_LOG = 1 << 0,
    WITH_THAW = 1 << 1,
    WITH_SKIPPING = 1 << 2, /* of what Firn lacks */
    WITH_RESCUE = 1 << 3,
    WITH_PASSWORD = 1 << 4, /* and an address to announce: two more replies in the handshake */
    WITH_UPSTREAM = 1 << 5, /* a place in a Redis's stream */
    WITH_RESTART = 1 << 6,  /* at the end */
};

/* It starts from a snapshot with keys of every type, packed and large, at a known position. */
void replica_start(unsigned options);

/* Ends the link, checks what it has left behind, and destroys the server. */
void replica_finish(void);

void replica_send(struct slice bytes);

/* Turns the loop until only more input, or time, would give it anything to do. */
void replica_settle(void);

void replica_take_turn(void);
void replica_tick(void);
void replica_begin_checkpoint(void);

/* Ends the link, and has the replica make a new one at once. */
void replica_reconnect(void);

/* From a client. */
void replica_command(const char *requests);

uint64_t replica_offset(void);
