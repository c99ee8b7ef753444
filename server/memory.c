#include "server/memory.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/script/scripts.h"
#include "server/server.h"

#define FIXED_ALLOWANCE (1 * MIB)

size_t memory_used(const struct server *server) {
    return FIXED_ALLOWANCE + keyspace_memory_reserved(server->keys) + server->network.client_bytes +
           scripts_memory(server->scripts);
}

size_t memory_resident(void) {
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file) return 0;
    const char *second_field = fgets(line, sizeof line, file) ? strchr(line, ' ') : NULL;
    fclose(file);
    return second_field ? strtoull(second_field, NULL, 10) * (size_t)sysconf(_SC_PAGESIZE) : 0;
}

/* Keys make way for clients' buffers only so far, or one large request in transit could empty a cache. */
static size_t memory_charged(const struct server *server) {
    size_t buffers = server->network.client_bytes;
    return memory_used(server) - buffers + MIN(buffers, (size_t)server->settings.maxmemory / 16);
}

static bool evict(struct server *server) {
    if (server->persistence.journal.broken || !keyspace_evict(server->keys)) return false;
    journal_end_unit(&server->persistence.journal);
    return true;
}

bool memory_make_room(struct server *server, size_t incoming) {
    size_t limit = (size_t)server->settings.maxmemory, before = memory_charged(server), used = before;
    size_t without_keys = used + incoming > limit ? used - keyspace_memory_reserved(server->keys) : 0;
    if (without_keys + incoming > limit) return false;
    /* Resident memory follows the figure only if holes are closed as fast as evictions make them. */
    for (size_t steps = incoming / (16 * KIB) + 1; steps > 0 && keyspace_reclaim_step(server->keys);) steps--;
    while (used + incoming > limit) {
        if (used + 2 * incoming + 4 * KIB < before) { /* this write has paid its way; the rest is upkeep */
            server->upkeep_is_due = true;
            return true;
        }
        if (!evict(server)) return used <= limit;
        used = memory_charged(server);
    }
    return true;
}

bool memory_evict_step(struct server *server) {
    return server->settings.maxmemory > 0 && memory_charged(server) > (size_t)server->settings.maxmemory &&
           evict(server);
}

bool memory_has_room_to_thaw(const struct server *server) {
    size_t limit = (size_t)server->settings.maxmemory;
    return limit == 0 || memory_charged(server) <=
                             (eviction_takes_any_key(&server->keys->eviction) ? limit : limit - limit / 16);
}
