/* Makes a snapshot of a Redis's RDB file, on a worker. Keys that have expired are kept, as a replica must. */
#pragma once

#include "server/config/settings.h"
#include "server/os/closer.h"
#include "server/replication/source.h"
#include "storage/file.h"

struct conversion;

/* Takes over the file, even if it fails. NULL when memory has run out. */
struct conversion *conversion_start(struct io *io, struct closer *closer, struct draft rdb,
                                    const struct settings *settings);

struct converted {
    struct draft snapshot; /* the caller's */
    unsigned stream_db;
    uint64_t skipped_keys;
    struct error skipped; /* by type */
};

/* PROGRESS_WAITS until the worker has ended. */
enum progress conversion_check(struct conversion *conversion, struct converted *converted,
                               struct fault *fault);

/* Stops a worker that is still at it. Harmless for NULL. */
void conversion_end(struct conversion *conversion);
