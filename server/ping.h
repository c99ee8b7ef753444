/* firn-server --ping, the health check. */
#pragma once

#include "common/error.h"

/* Whether a server answers on this Unix socket. One that wants a password has answered. */
bool ping_server(const char *path, struct error *error);
