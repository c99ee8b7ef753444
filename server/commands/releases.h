/* Which release of Firn brought each command, for COMMAND DOCS. */
#pragma once

/* `name` is as in "get" or "config|get". */
const char *release_of_command(const char *name);
