/* The log's syncs: one at a time, each for the segments that have been retired and then the present one. */
#pragma once

#include "server/config/settings.h"
#include "server/os/io.h"

enum sync_state { SYNC_IDLE, SYNC_RUNNING, SYNC_OVERDUE };

struct syncs {
    const struct settings *settings;
    struct io *io;
    enum sync_state state;
    int64_t started_us; /* of the latest */
    struct io_sync request;
    int retired[IO_MOST_RETIRED]; /* for the next */
    size_t retired_count;
};

/* `on_done` gets `request`, and must call syncs_end. */
void syncs_init(struct syncs *syncs, const struct settings *settings, struct io *io,
                void (*on_done)(struct io_sync *request));
void syncs_deinit(struct syncs *syncs);

/* Takes over a segment, to be synced one last time and closed. */
void syncs_retire(struct syncs *syncs, int fd);

/* `fd` may be -1. */
void syncs_start(struct syncs *syncs, int fd);

/* Each ends the sync, and returns its errno value or 0. The second first waits for it. */
int syncs_end(struct syncs *syncs);
int syncs_wait(struct syncs *syncs);

/* Whether it is time for the sync of `appendfsync everysec`. */
bool syncs_interval_has_passed(const struct syncs *syncs);

/* True once for each sync that takes too long. */
bool syncs_become_overdue(struct syncs *syncs);
