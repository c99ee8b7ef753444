/* Starting in a directory that Redis has used. */
#pragma once

#include "base/error.h"

struct server;

/* For a server that has never stored anything, which must not pass over Redis's data: makes dump.fks of any
 * that is there, or fails. */
bool import_from_redis(struct server *server, bool *imported, struct error *error);

/* For one whose own data is empty. Importing would bring back keys that may have been deleted on purpose. */
void import_warn_of_unused_files(struct server *server);
