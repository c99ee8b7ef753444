/* A real server in the fuzzer's process, reached through a socket pair. */
#pragma once

#include "server/server.h"

/* It is closed to the commands that would end it or lock the fuzzer out. */
struct server_parts conversation_parts(void);

/* Sends the requests on a new connection and reads every reply, into `replies` unless that is NULL. Then
 * empties the server. */
void converse(struct slice requests, struct buffer *replies);
