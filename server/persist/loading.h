/* From a data directory to a keyspace that is ready to serve.
 *
 * The data is loaded on a worker, into a keyspace that nothing else can reach. The loop meanwhile has an
 * empty one, and is free to tell clients that the server is loading. */
#pragma once

#include "storage/keyspace/keyspace.h"

struct server;
struct loading;

/* Begins to fill `keys`, which is the worker's until loading_is_done. */
struct loading *loading_begin(struct server *server, struct keyspace *keys, struct error *error);

/* Makes it end soon, and probably fail. No stored data is lost. */
void loading_cancel(struct loading *loading);

bool loading_is_done(const struct loading *loading);

struct loading_progress {
    int64_t started_ms, elapsed_us;
    uint64_t total_bytes, loaded_bytes;
};
struct loading_progress loading_progress(const struct loading *loading);

/* Once it is done and `keys` is the server's: takes up the log where it ended, and frees `loading`. */
bool loading_finish(struct server *server, struct loading *loading, struct error *error);
