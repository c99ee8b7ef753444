/* Starting in a directory that Redis has used. */
#pragma once

#include <stdint.h>

#include "base/error.h"

struct server;

/* For a server with no keys of its own, which must not pass over Redis's data in silence: makes dump.fks of
 * it, or fails. Files that were there when an empty snapshot was saved, at `saved_ms`, do not count. */
bool import_from_redis(struct server *server, int64_t saved_ms, bool *imported, struct error *error);
