/* From a parsed request to its command: the checks that come first, and the bookkeeping that comes after. */
#pragma once

#include "server/execute/call.h"

/* Reads the clocks, once for a batch of requests. */
void dispatch_prepare(struct server *server);

/* Handles one request from a connection. `command` and `hint` may be NULL. False if the request is a write
 * that has to wait, in which case the client now does. */
bool dispatch(struct client *client, struct command_entry *command, const struct slice *argv, size_t argc,
              size_t request_bytes, const struct key_hint *hint);

static inline struct call call_for(struct client *client, struct command_entry *command,
                                   const struct slice *argv, size_t argc) {
    return (struct call){.server = client->server,
                         .client = client,
                         .command = command,
                         .argv = argv,
                         .argc = argc,
                         .reply = &client->reply,
                         .keys = client->keys,
                         .db = client->db};
}

/* Runs a command, which has passed its checks, from inside a transaction or a script. */
void dispatch_nested(struct call *call);
