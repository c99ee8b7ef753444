/* The write log as the server runs it: written on the loop before replies leave, and synced off it.
 *
 * Each flush has a number, its ticket. A client that has written keeps the ticket of the flush that will
 * carry its effects, and its replies wait until that ticket is safe: handed to the system, or with
 * `appendfsync always` on the disk. One sync serves every ticket before it. `everysec` waits for
 * the disk too while a sync is overdue, which bounds what a power cut can take.
 *
 * A failed write or sync breaks the journal, since nobody knows what the file then holds. Writes are refused
 * until a new snapshot has made that file unnecessary. */
#pragma once

#include "server/os/syncer.h"
#include "storage/log/writer.h"

struct server;

enum ticket_state { TICKET_SAFE, TICKET_PENDING, TICKET_LOST };

/* A checkpoint or restore retires one segment, and does not start while this many wait. */
enum { JOURNAL_MAX_RETIRED = SYNC_MOST_RETIRED - 2 };

struct journal {
    struct log_writer log;                /* closed when effects are not being logged */
    uint64_t flushed, safe, synced, lost; /* the latest ticket of each kind */
    uint64_t earlier_bytes;               /* in the segments before this one that recovery would replay */
    bool broken, out_of_space;
    struct error failure; /* the latest */

    int retired[SYNC_MOST_RETIRED]; /* segments to be synced one last time and closed */
    size_t retired_count;
    bool owes_seal; /* the segment carries on from one that is not known to be synced */
    int64_t last_sync_us;

    struct journal_sync {
        enum sync_state { SYNC_IDLE, SYNC_RUNNING, SYNC_OVERDUE } state;
        struct sync_request request;
        uint64_t ticket, sequence;
    } sync;
    struct syncer syncer;
};

static inline bool journal_is_open(const struct journal *journal) {
    return journal->log.fd >= 0;
}

static inline bool journal_has_unwritten(const struct journal *journal) {
    return journal->log.pending.length > 0 || journal->log.pending.failed;
}

static inline void journal_end_unit(struct journal *journal) {
    if (journal_has_unwritten(journal)) log_end_unit(&journal->log);
}

/* 0 when everything is safe. */
static inline uint64_t journal_latest_unsafe_ticket(const struct journal *journal) {
    if (journal_has_unwritten(journal)) return journal->flushed + 1;
    return journal->flushed > MAX(journal->safe, journal->lost) ? journal->flushed : 0;
}

static inline enum ticket_state journal_ticket_state(const struct journal *journal, uint64_t ticket) {
    return ticket <= journal->lost ? TICKET_LOST : ticket <= journal->safe ? TICKET_SAFE : TICKET_PENDING;
}

/* For replies that wait for a snapshot. It stays pending until the job's end replaces it. */
#define TICKET_FOR_SNAPSHOT UINT64_MAX

static inline uint64_t journal_bytes(const struct journal *journal) {
    return journal->earlier_bytes + journal->log.size;
}

/* The error reply for a write that the journal cannot take. */
void journal_word_refusal(const struct journal *journal, struct error *refusal);

bool journal_start(struct server *server, struct error *error);

/* For a process that is about to end inside a unit: syncs what has been written, and writes no more. */
bool journal_sync_written(struct journal *journal);

/* The rest may be called only between units. */

void journal_flush(struct server *server);
void journal_tick(struct server *server);

/* Takes over `next`, which may be closed. With `may_carry_on`, recovery can go from this segment into it. */
void journal_switch(struct server *server, struct log_writer next, bool may_carry_on);

void journal_break(struct server *server, const struct error *cause);

/* Flushes, and waits until all is synced. False if that fails, or if effects are not being logged. */
bool journal_sync_now(struct server *server);

/* After the loop has ended. */
void journal_deinit(struct journal *journal);
