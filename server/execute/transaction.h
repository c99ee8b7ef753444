/* A session's transaction, from MULTI to EXEC or DISCARD. */
#pragma once

#include <stdbool.h>

struct call;
struct session;

bool transaction_is_open(const struct session *session);
void transaction_begin(struct session *session);

/* Replies as EXEC, and ends the transaction. */
void transaction_run(struct call *exec);

/* Drops the queued commands, and the watches. Harmless if none is open. */
void transaction_end(struct session *session);
