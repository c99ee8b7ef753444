/* Keeping to `maxmemory`. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct server;

/* The figure that the limit applies to: tables and records with their reserves, clients' buffers, the Lua
 * interpreter, and a fixed allowance for the rest. */
size_t memory_used(const struct server *server);

/* What the system says is resident, mapped files included. */
size_t memory_resident(void);

/* Evicts to make room for a write of `incoming` bytes, doing work in proportion to that. False when memory
 * is over the limit and nothing can be evicted. Only between commands. */
bool memory_make_room(struct server *server, size_t incoming);

/* Evicts a key if memory is over the limit. False if it did not. */
bool memory_evict_step(struct server *server);

/* Frozen keys cannot be evicted, so under an allkeys policy they thaw as others make way. Under any other
 * policy the thaw stops short of the limit, and the rest stay in the file. */
bool memory_has_room_to_thaw(const struct server *server);
