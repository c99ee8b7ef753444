#include "server/persist/journal.h"

#include <unistd.h>

#include "server/server.h"

/* A tick early, so that a sync starts at least once a second. */
enum { SYNC_INTERVAL_US = 1000000 - 1000000 / TICKS_PER_SECOND };

void journal_word_refusal(const struct journal *journal, struct error *refusal) {
    error_set(refusal, 0, "MISCONF Errors writing to the AOF file: %s", journal->failure.text);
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
        log_warning(server, "The write log has failed: %s. Writes are refused until a snapshot succeeds",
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

/* Oldest first, so that no segment is durable before the one it follows. */
static void sync_files(uv_work_t *work) {
    struct journal_sync *sync = CONTAINER_OF(work, struct journal_sync, work);
    for (size_t i = 0; i < sync->retired_count; i++) {
        if (fdatasync(sync->retired[i]) != 0) sync->failure = errno;
        close(sync->retired[i]);
    }
    if (sync->fd >= 0 && !sync->failure && fdatasync(sync->fd) != 0) sync->failure = errno;
}

static void take_sync_result(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    const struct journal_sync *sync = &journal->sync;
    journal->synced = MAX(journal->synced, sync->ticket);
    if (!sync->failure) {
        if (journal->owes_seal && sync->sequence == journal->log.header.sequence) {
            log_mark(&journal->log, LOG_FRAME_SEALED);
            journal->owes_seal = false;
        }
        make_safe(server, sync->ticket);
    } else if (sync->ticket > journal->lost) { /* otherwise it is the old, broken segment failing again */
        struct error cause;
        error_set(&cause, sync->failure, "cannot sync the write log");
        journal_break(server, &cause);
    }
}

static void after_sync(uv_work_t *work, int status) {
    (void)status;
    struct server *server = work->loop->data;
    server->persistence.journal.sync.is_running = false;
    if (!server->stopped) take_sync_result(server);
}

static struct journal_sync plan_sync(struct journal *journal) {
    struct journal_sync sync = {.fd = journal->log.fd,
                                .retired_count = journal->retired_count,
                                .ticket = journal->flushed,
                                .sequence = journal->log.header.sequence};
    memcpy(sync.retired, journal->retired, sizeof sync.retired);
    journal->retired_count = 0;
    journal->last_sync_us = monotonic_us();
    return sync;
}

static void start_sync(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    if (journal->sync.is_running || server->stopped) return;
    journal->sync = plan_sync(journal);
    journal->sync.is_running = true;
    uv_queue_work(&server->loop, &journal->sync.work, sync_files, after_sync);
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
    if (journal->retired_count > 0) start_sync(server);
    if (journal->flushed <= MAX(journal->safe, journal->lost)) return;
    if (server->settings.appendfsync == FSYNC_ALWAYS)
        start_sync(server);
    else
        make_safe(server, journal->flushed);
}

void journal_tick(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    if (server->settings.appendfsync != FSYNC_NEVER && journal_is_open(journal) &&
        journal->flushed > journal->synced && monotonic_us() - journal->last_sync_us >= SYNC_INTERVAL_US)
        start_sync(server);
}

void journal_switch(struct server *server, struct log_writer next, bool carries_on) {
    struct journal *journal = &server->persistence.journal;
    carries_on &= journal_is_open(journal) && next.fd >= 0 && !journal->broken;
    if (carries_on) log_mark(&journal->log, LOG_FRAME_END);
    carries_on &= write_pending(server);
    retire(journal);
    journal->log = next;
    journal->owes_seal = carries_on;
}

bool journal_sync_now(struct server *server) {
    struct journal *journal = &server->persistence.journal;
    write_pending(server);
    struct journal_sync sync = plan_sync(journal);
    /* A sync that is still running may have taken earlier segments with it. It ends before the process
     * does. */
    sync_files(&sync.work);
    if (sync.failure) {
        struct error cause;
        error_set(&cause, sync.failure, "cannot sync the write log");
        journal_break(server, &cause);
    } else if (!journal->sync.is_running || journal->sync.retired_count == 0) {
        make_safe(server, sync.ticket);
    }
    return journal_is_open(journal) && !journal->broken;
}

void journal_deinit(struct journal *journal) {
    for (size_t i = 0; i < journal->retired_count; i++) close(journal->retired[i]);
    log_close(&journal->log);
}
