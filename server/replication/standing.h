/* What replication means for clients' requests just now. It changes only between units, or by a command. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* All zeros for a server that stands alone. */
struct standing {
    enum write_bar {
        WRITES_ALLOWED,
        WRITES_BARRED_ON_REPLICA,
        WRITES_LACK_REPLICAS,      /* for min-replicas-to-write */
        WRITES_LACK_SYNC_REPLICAS, /* for min-sync-replicas */
    } write_bar;
    enum read_bar { READS_ALLOWED, READS_BARRED_AS_STALE, READS_BARRED_AS_UNSOUND } read_bar;
    bool pauses_writes; /* for a FAILOVER */
    size_t buffer_bytes;
};

static inline bool standing_is_replica(const struct standing *standing) {
    return standing->write_bar == WRITES_BARRED_ON_REPLICA;
}
