/* From a data directory to a keyspace that is ready to serve.
 *
 * The data is loaded on a worker, which has the keyspace to itself. The loop meanwhile serves from an empty
 * stand-in, and is free to tell clients that the server is loading. No job starts until it is over. */
#pragma once

#include <stdint.h>

#include "common/error.h"

struct persistence;

bool loading_begin(struct persistence *persistence, struct error *error);

/* Makes it end soon, and probably fail. No stored data is lost. Harmless if nothing is being loaded. */
void loading_cancel(struct persistence *persistence);

bool loading_is_done(const struct persistence *persistence);

/* Once it is done: takes up the log where it ended. The keyspace is the loop's again. */
bool loading_finish(struct persistence *persistence, struct error *error);

struct loading_progress {
    int64_t started_ms, elapsed_us;
    uint64_t total_bytes, loaded_bytes;
};

/* False if nothing is being loaded. */
bool loading_progress(const struct persistence *persistence, struct loading_progress *progress);
