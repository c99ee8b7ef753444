/* A real server in the fuzzer's process, reached through a socket pair. To see its log while going
 * over a finding, set FIRN_FUZZ_VERBOSE. */
#pragma once

#include "server/server.h"
#include "tests/support/scratch.h"

/* It is closed to the commands that would end it or lock the fuzzer out. */
struct server_parts conversation_parts(void);

/* Sends the requests on a new connection and reads every reply, into `replies` unless that is NULL. Then
 * empties the server. */
void converse(struct slice requests, struct buffer *replies);

/* For a fuzzer that makes servers of its own instead. */

/* Once: gives settings with no port, and their data directory, which is removed at exit. */
const struct scratch *conversation_prepare(struct settings *settings);

/* As converse, but the server keeps its data. */
void exchange(const struct server_parts *parts, struct slice requests, struct buffer *replies);

/* One turn. It sleeps only while a worker has a task, whose end wakes it. */
void turn_loop(uv_loop_t *loop);
