/* Stopping without losing data. Writes wait from the start, and replicas get a while to catch up. What has to
 * be saved is decided only when no command is under way, from the files as they are then. If the next start
 * would lack something that the settings promise, the server carries on, as Redis does. */
#pragma once

#include "server/persist/waiter.h"

struct persistence;

#define SHUTTING_DOWN "the server is shutting down"

struct shutdown_options {
    enum shutdown_saving { SAVE_IF_NEEDED, SAVE_ALWAYS, SAVE_NEVER } saving;
    bool force; /* stop even if saving fails */
    bool now;   /* do not wait for replicas */
};

/* Takes the place of any shutdown that is under way. The waiter may be NULL; it hears of success just before
 * the owner does. */
bool shutdown_begin(struct persistence *persistence, struct shutdown_options options, struct waiter *waiter,
                    struct error *error);

/* Only one that is still waiting for replicas can be. False if there is none such. */
bool shutdown_abort(struct persistence *persistence);

bool shutdown_has_begun(const struct persistence *persistence);

/* Ends all work, with no save. A running job still ends its step on the worker. */
void persistence_stop(struct persistence *persistence);
