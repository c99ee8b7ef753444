/* Starting in a directory that Redis has used. Any thread may call these. */
#pragma once

#include "server/config/settings.h"
#include "storage/log/recovery.h"

struct import {
    const struct settings *settings;
    int directory;
    struct load_status *status;
};

/* For a server that has never stored anything, which must not pass over Redis's data: makes dump.fks of any
 * that is there, or fails. */
bool import_from_redis(const struct import *import, bool *imported, struct error *error);

/* For one whose own data is empty. Importing would bring back keys that may have been deleted on purpose. */
void import_warn_of_unused_files(const struct import *import);
