/* Starting in a directory that Redis has used. Any thread may call these. */
#pragma once

#include "server/config/settings.h"
#include "storage/log/recovery.h"

struct import {
    const struct settings *settings;
    int directory; /* for Firn's files, which may be a folder in `dir` */
    const char *path;
    struct load_status *status;
};

/* For a server that has never stored anything, which must not pass over Redis's data: makes dump.fks of any
 * that is there, or fails. */
bool import_from_redis(const struct import *import, bool *imported, struct error *error);

/* For one that has stored data, last at `stored_at`. Importing could bring back keys that were deleted on
 * purpose, so it only tells of a file that is newer, or of any if it has no keys. */
void import_warn_of_unused_files(const struct import *import, bool has_keys, struct timespec stored_at);
