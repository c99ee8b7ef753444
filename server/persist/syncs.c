#include "server/persist/syncs.h"

#include <assert.h>
#include <inttypes.h>
#include <unistd.h>

#include "server/observe/report.h"
#include "server/os/tick.h"

enum {
    INTERVAL_US = 1000000 - 1000000 / TICKS_PER_SECOND, /* a tick early, so that one starts every second */
    OVERDUE_US = 2000000,
};

void syncs_init(struct syncs *syncs, const struct settings *settings, struct io *io,
                void (*on_done)(struct io_sync *request)) {
    *syncs = (struct syncs){.settings = settings, .io = io, .request.done = on_done};
}

void syncs_deinit(struct syncs *syncs) {
    for (size_t i = 0; i < syncs->retired_count; i++) close(syncs->retired[i]);
}

void syncs_retire(struct syncs *syncs, int fd) {
    assert(syncs->retired_count < IO_MOST_RETIRED);
    syncs->retired[syncs->retired_count++] = fd;
}

static int64_t elapsed_us(const struct syncs *syncs) {
    return syncs->io->now_us(syncs->io) - syncs->started_us;
}

void syncs_start(struct syncs *syncs, int fd) {
    assert(syncs->state == SYNC_IDLE);
    struct io_sync *request = &syncs->request;
    memcpy(request->retired, syncs->retired, sizeof syncs->retired);
    request->retired_count = syncs->retired_count;
    request->fd = fd;
    request->failure = 0;
    syncs->retired_count = 0;
    syncs->state = SYNC_RUNNING;
    syncs->started_us = syncs->io->now_us(syncs->io);
    syncs->io->start_sync(syncs->io, request);
}

int syncs_end(struct syncs *syncs) {
    assert(syncs->state != SYNC_IDLE);
    if (syncs->state == SYNC_OVERDUE)
        report_notice(syncs->settings, "The slow sync has ended, after %" PRId64 " ms",
                      elapsed_us(syncs) / 1000);
    syncs->state = SYNC_IDLE;
    return syncs->request.failure;
}

int syncs_wait(struct syncs *syncs) {
    syncs->io->wait_for_sync(syncs->io);
    return syncs_end(syncs);
}

bool syncs_interval_has_passed(const struct syncs *syncs) {
    return elapsed_us(syncs) >= INTERVAL_US;
}

bool syncs_become_overdue(struct syncs *syncs) {
    if (syncs->state != SYNC_RUNNING || elapsed_us(syncs) < OVERDUE_US) return false;
    syncs->state = SYNC_OVERDUE;
    report_warning(syncs->settings,
                   "A sync of the write log has taken over 2 seconds. Replies to writes wait until it ends");
    return true;
}
