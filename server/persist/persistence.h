/* Everything that the server keeps on the disk, and when it writes it.
 *
 * What recovery needs is one snapshot and the log since. A checkpoint moves that pair forward: it starts a
 * new segment, writes dump.fks as of that instant, and only then removes the older segments. */
#pragma once

#include "server/persist/catalog.h"
#include "server/persist/commit.h"
#include "server/persist/jobs.h"
#include "server/persist/location.h"

struct persistence {
    struct journal journal;
    struct change_counts counts; /* since the process started */
    struct jobs jobs;
    struct catalog catalog;
    int directory;
    struct location location;
    bool base_is_replaced; /* and the operator has been told */
    int64_t reviewed_us;   /* when the files were last looked for */

    uint64_t first_sequence; /* of the segment that recovery would start from */
    uint64_t last_sequence;  /* of any segment that was begun */
    bool has_segments;
    uint64_t dump_id;    /* of the dump.fks that was loaded or saved; 0 for none */
    uint64_t base_bytes; /* the size of the snapshot that recovery would start from */
    struct restored {
        uint64_t sequence; /* 0 when that snapshot is dump.fks */
        uint64_t snapshot_id;
    } restored;
    bool owes_separation; /* the last restore's file is still shared with the name that it had */

    struct change_counts saved;   /* those that dump.fks has */
    uint64_t saved_implied_bytes; /* the keyspace's, where the log that recovery would replay begins */
    bool save_is_urgent;
    bool flush_needs_save; /* the request being run has a FLUSHALL that only a snapshot can make durable */
    int64_t last_save_ms;  /* on the wall clock, for people */
    int64_t last_save_us, last_save_duration_us;
    uint64_t saves;
    bool last_save_failed;
    struct error save_failure;
    int64_t retry_at_us, retry_delay_us;
    /* A checkpoint that failed after starting its segment. While nothing changes, the next can finish it. */
    uint64_t unfinished_id, unfinished_changes;
    bool is_turning_log_on;
};

void persistence_init(struct server *server);

/* Takes the data directory. startup.h loads it. */
bool persistence_start(struct server *server, struct error *error);

/* Called again as each cancelled job ends. */
void persistence_stop(struct server *server);
void persistence_deinit(struct server *server);

/* Between commands, on every turn: starts the next job, and follows the `appendonly` setting. */
void persistence_advance(struct server *server);

/* Takes the snapshots that are due. */
void persistence_tick(struct server *server);

static inline void persistence_record(struct persistence *persistence, const struct keyspace *keys,
                                      const struct effect *effect) {
    if (UNLIKELY(effect->kind == EFFECT_FLUSH))
        persistence->counts.changes += MAX(keyspace_counts(keys, effect->db).keys, 1);
    else if (UNLIKELY(effect->kind == EFFECT_EXPIRED))
        persistence->counts.expiries++;
    else
        persistence->counts.changes++;
    if (journal_is_open(&persistence->journal)) log_append(&persistence->journal.log, effect);
}

/* Whether the files on the disk, once synced, would bring back every write. */
static inline bool persistence_log_is_whole(const struct persistence *persistence) {
    return journal_is_open(&persistence->journal) && !persistence->journal.broken &&
           !persistence->is_turning_log_on;
}

static inline bool persistence_dump_is_current(const struct persistence *persistence) {
    return persistence->counts.changes == persistence->saved.changes &&
           persistence->counts.expiries == persistence->saved.expiries;
}

/* After a FLUSHALL: sets flush_needs_save if a crash could bring the keys back. */
void persistence_note_flush(struct server *server);

/* Stops a checkpoint that nothing depends on. */
void persistence_cancel_unawaited_dump(struct persistence *persistence);

enum { LOG_FRAMING_BYTES = 128 }; /* more than a command's effects add to its own size */

/* A quick test that is true only if the next two would let a write of this size through. */
static inline bool persistence_is_untroubled(const struct persistence *persistence, size_t request_bytes) {
    const struct journal *journal = &persistence->journal;
    return !persistence->jobs.running && !persistence->last_save_failed && !journal->broken &&
           (!journal_is_open(journal) ||
            (!journal->out_of_space && log_has_room(&journal->log, request_bytes + LOG_FRAMING_BYTES)));
}

/* Whether the log, if it is on, can take the removal of a key of this length. */
bool persistence_can_log(struct persistence *persistence, size_t key_length);

/* Whether writes must wait for now. */
bool persistence_holds_writes(const struct server *server);

/* Whether a write whose request has this size can be made durable. If not, *refusal is the error reply. */
bool persistence_accepts_write(struct server *server, size_t request_bytes, struct error *refusal);

/* Each of these queues a job: see jobs_add. */
struct job *save_snapshot(struct server *server, struct file_name file, struct client *client,
                          struct error *error);
struct job *save_dump(struct server *server, struct client *client, struct error *error);
struct job *restore_snapshot(struct server *server, struct file_name file, struct client *client,
                             struct error *error);
struct job *separate_restored(struct server *server, struct error *error);
struct job *drop_snapshot(struct server *server, struct file_name file, struct client *client,
                          struct error *error);
struct job *export_rdb(struct server *server, struct client *client, struct error *error);

/* Makes a job that has just started go on as save_dump's would. */
void save_dump_as(struct job *job);
