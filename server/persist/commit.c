#include "server/persist/commit.h"

#include <inttypes.h>
#include <unistd.h>

#include "server/server.h"

/* A tick early, so that a sync starts at least once a second. */
enum { SYNC_INTERVAL_US = 1000000 - 1000000 / TICKS_PER_SECOND, SYNC_OVERDUE_US = 2000000 };

void journal_word_refusal(const struct journal *journal, struct error *refusal) {
    error_set(
        refusal, 0,
        "MISCONF Errors writing to the AOF file: %s. To take writes without a log, CONFIG SET appendonly no",
        journal->failure.text);
}

static void retire(struct journal *journal) {
    if (journal_is_open(journal)) journal->retired[journal->retired_count++] = journal->log.fd;
    journal->earlier_bytes += journal->log.size;
    journal->log.fd = -1;
    journal->owes_seal = false;
    log_close(&journal->log);
}

void journal_break(struct server *server, const struct error *cause) {
    struct journal *journal = &server->persistence.journal;
    if (!journal->broken)
        report_warning(server, "The write log has failed: %s. Writes are refused until a snapshot succeeds",
                       cause->text);
    journal->broken = true;
    journal->failure = *cause;
    journal->lost = ++journal->flushed;
    server->persistence.unfinished_id = 0;
    retire(journal);
    clients_review_tickets(server);
}

static void make_safe(struct server *server, uint64_t ticket) {
    struct journal *journal = &server->persistence.journal;
    journal->safe = MAX(journal->safe, ticket);
    clients_review_tickets(server);
}

static void take_sync_result(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    struct journal_sync *sync = &journal->sync;
    if (sync->state == SYNC_OVERDUE)
        report_notice(server, "The slow sync has ended, after %" PRId64 " ms",
                      (monotonic_us() - journal->last_sync_us) / 1000);
    sync->state = SYNC_IDLE;
    journal->synced = MAX(journal->synced, sync->ticket);
    if (!sync->request.failure) {
        if (journal->owes_seal && sync->sequence == journal->log.header.sequence) {
            log_mark(&journal->log, LOG_FRAME_SEALED);
            journal->owes_seal = false;
        }
        make_safe(server, sync->ticket);
    } else if (sync->ticket > journal->lost) { /* otherwise it is the old, broken segment failing again */
        struct error cause;
        error_set(&cause, sync->request.failure, "cannot sync the write log");
        journal_break(server, &cause);
    }
}

/* The wake-up can be stale, if journal_sync_now took that result first, so it asks the thread. */
static void on_sync_finished(uv_async_t *handle) {
    struct server *server = handle->loop->data;
    struct journal *journal = &server->persistence.journal;
    if (journal->sync.state != SYNC_IDLE && syncer_is_idle(&journal->syncer)) take_sync_result(server);
}

bool journal_start(struct server *server, struct error *error) {
    return syncer_start(&server->persistence.journal.syncer, &server->loop, on_sync_finished, error);
}

static void start_sync(struct journal *journal) {
    struct journal_sync *sync = &journal->sync;
    if (sync->state != SYNC_IDLE || !journal->syncer.is_started) return;
    *sync = (struct journal_sync){.state = SYNC_RUNNING,
                                  .request = {.fd = journal->log.fd, .retired_count = journal->retired_count},
                                  .ticket = journal->flushed,
                                  .sequence = journal->log.header.sequence};
    memcpy(sync->request.retired, journal->retired, sizeof journal->retired);
    journal->retired_count = 0;
    journal->last_sync_us = monotonic_us();
    syncer_submit(&journal->syncer, &sync->request);
}

static bool write_pending(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    struct error cause;
    if (!journal_has_unwritten(journal)) return true;
    if (!log_flush(&journal->log, &cause)) {
        journal_break(server, &cause);
        return false;
    }
    journal->flushed++;
    return true;
}

void journal_flush(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    write_pending(server);
    if (journal->retired_count > 0) start_sync(journal);
    if (journal->flushed <= MAX(journal->safe, journal->lost)) return;
    if (server->settings.appendfsync == FSYNC_ALWAYS)
        start_sync(journal);
    else if (server->settings.appendfsync == FSYNC_NEVER || journal->sync.state != SYNC_OVERDUE)
        make_safe(server, journal->flushed);
}

void journal_tick(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    int64_t since_us = monotonic_us() - journal->last_sync_us;
    if (server->settings.appendfsync == FSYNC_NEVER || !journal_is_open(journal)) return;
    if (journal->flushed > journal->synced && since_us >= SYNC_INTERVAL_US) start_sync(journal);
    if (journal->sync.state != SYNC_RUNNING || monotonic_us() - journal->last_sync_us < SYNC_OVERDUE_US)
        return;
    journal->sync.state = SYNC_OVERDUE;
    server->stats.overdue_syncs++;
    report_warning(server,
                   "A sync of the write log has taken over 2 seconds. Replies to writes wait until it ends");
}

void journal_switch(struct server *server, struct log_writer next, bool may_carry_on) {
    struct journal *journal = &server->persistence.journal;
    bool carries_on = may_carry_on && journal_is_open(journal) && next.fd >= 0 && !journal->broken;
    if (carries_on) log_mark(&journal->log, LOG_FRAME_END);
    bool is_written = write_pending(server);
    retire(journal);
    journal->log = next;
    journal->owes_seal = carries_on && is_written;
}

static void finish_sync(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    if (journal->sync.state == SYNC_IDLE) return;
    syncer_wait(&journal->syncer);
    take_sync_result(server);
}

/* A sync that is under way is waited for first, since the system reports a failed write only to that one. */
bool journal_sync_now(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    finish_sync(server);
    write_pending(server);
    start_sync(journal);
    finish_sync(server);
    return journal_is_open(journal) && !journal->broken;
}

bool journal_sync_written(struct journal *journal) {
    syncer_wait(&journal->syncer);
    if (journal->sync.state != SYNC_IDLE && journal->sync.request.failure) return false;
    journal->sync.state = SYNC_IDLE;
    start_sync(journal);
    syncer_wait(&journal->syncer);
    return !journal->sync.request.failure;
}

void journal_deinit(struct journal *journal) {
    for (size_t i = 0; i < journal->retired_count; i++) close(journal->retired[i]);
    log_close(&journal->log);
}
