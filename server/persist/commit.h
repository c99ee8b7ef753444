/* The commit stream: every effect in order, and the rule that no reply leaves before its write is safe.
 *
 * The stream's offset counts the bytes of the effects that have been logged. A reply to a write waits for the
 * offset at which its unit ended. This module decides each offset once, in order:
 *
 *   - It is released when the system has the bytes, or with `appendfsync always` when the disk has. One sync
 *     serves every offset before it. `everysec` waits for the disk too while a sync is overdue, which bounds
 *     what a power cut can take.
 *   - It is refused if a write or a sync fails first. Nobody then knows what the file holds, so the log takes
 *     nothing more until a checkpoint has made that file unnecessary.
 *   - With `min-sync-replicas` it is not released before those have confirmed it either.
 *
 * That offset starts at 0 in each process. The data's position, in its lineage, moves in step with it, but is
 * kept across a start and jumps at a restore. */
#pragma once

#include "server/config/settings.h"
#include "server/observe/stats.h"
#include "server/os/io.h"
#include "server/persist/backlog.h"

struct commit;

/* Replies that wait for `offset` or less may leave; or, given a refusal, must be replaced with that error. It
 * is never called while a command is under way. */
struct commit_listener {
    void (*decide)(void *context, uint64_t offset, const struct error *refusal);
    void *context;
};

/* The log starts off. NULL when memory has run out. */
struct commit *commit_create(const struct settings *settings, struct stats *stats, struct io *io,
                             struct commit_listener listener);

/* Before the log is begun or continued. It is kept up from then on, and outlives the last call. */
void commit_feed_backlog(struct commit *commit, struct backlog *backlog);

/* Only when no sync can still be running. */
void commit_destroy(struct commit *commit);

/* Writing. */

enum log_room { LOG_HAS_ROOM, LOG_REFUSES, LOG_LACKS_MEMORY };

/* Makes room for the effects of a request of this size, so that it can be refused before it changes anything.
 * For LOG_REFUSES, commit_word_refusal gives the error reply. */
enum log_room commit_reserve(struct commit *commit, size_t request_bytes);
void commit_word_refusal(const struct commit *commit, struct error *refusal);

/* The same for a change that nobody asked for. A refusal is left for the next request to meet and report. */
bool commit_reserve_quietly(struct commit *commit, size_t bytes);

void commit_append(struct commit *commit, const struct effect *effect);

/* The effects since the last call are logged all or nothing. */
void commit_end_unit(struct commit *commit);
bool commit_unit_has_effects(const struct commit *commit); /* so it can no longer be refused */

/* The present unit has a change that the log does not hold, and that only a checkpoint can make durable. */
void commit_require_checkpoint(struct commit *commit);

#define COMMIT_NOW 0
#define COMMIT_AT_CHECKPOINT UINT64_MAX /* the caller asks for one, and its end decides */

/* Ends the unit of a request that may have written, and returns the offset that its reply waits for. Even if
 * it changed nothing, the reply may rest on another client's write that is not yet safe. */
uint64_t commit_end_request(struct commit *commit);

/* A script that overruns serves other clients in the middle of its unit. Nothing is flushed meanwhile. */
void commit_suspend_unit(struct commit *commit);
void commit_resume_unit(struct commit *commit);

/* Replication. All of these are called between units. */

/* As it is now, until the next effect. */
const struct lineage *commit_lineage(struct commit *commit);

/* Logs it too. Only while the log is off may its offset differ from the present one. */
void commit_set_lineage(struct commit *commit, const struct lineage *lineage);

/* The first logs whole units that are encoded already. Until the second, commit_append ignores what their
 * replay makes. */
void commit_begin_replay(struct commit *commit, struct slice effects);
void commit_end_replay(struct commit *commit, const struct upstream *upstream);

/* As the last effect of the present unit, which it ends. */
void commit_append_upstream(struct commit *commit, struct upstream upstream);

/* From the next flush on, no reply is released for a write past this position. It starts as ALL_CONFIRMED. */
#define ALL_CONFIRMED UINT64_MAX
void commit_confirm(struct commit *commit, uint64_t position);

/* The position up to which the log is as safe as `appendfsync` asks. False unless the log is on. */
bool commit_safe_position(const struct commit *commit, uint64_t *position);

/* While the log is off, effects go to a scratch file if there is one, for the backlog alone. If that cannot
 * be written the backlog is dropped, and no write is refused. */
void commit_use_scratch(struct commit *commit, struct log_writer scratch);
void commit_drop_backlog(struct commit *commit);
bool commit_take_scratch_failure(struct commit *commit);

/* Releasing. */

/* Between units, before replies are sent: writes the log, and releases what the policy allows. */
void commit_flush(struct commit *commit);

/* Starts the sync that is due, and notices one that is overdue. */
void commit_tick(struct commit *commit);

/* How much of the stream the system has. Whatever lies beyond will be written in one flush. */
uint64_t commit_written_offset(const struct commit *commit);
bool commit_has_unwritten(const struct commit *commit);

/* Flushes, and waits until all is synced. True if the log is then on, with no write lost. */
bool commit_sync_now(struct commit *commit);

/* For a process that is about to end inside a unit: syncs what has been written, and writes no more. */
bool commit_sync_written(struct commit *commit);

/* The log's life. These are called between units, and take over the segment that they are given.
 *
 *   OFF     -- rotate -->  STARTING    -- checkpoint -->  ON
 *   FAILED  -- rotate -->  RECOVERING  -- checkpoint -->  ON
 *
 * A start or a restore goes from OFF straight to ON. From any state, commit_fail leads to FAILED and
 * commit_stop_log to OFF. */

enum log_state {
    LOG_OFF,
    LOG_STARTING,   /* effects are logged, but the snapshot that they follow is still being saved */
    LOG_ON,         /* the files, once synced, would bring back every write */
    LOG_FAILED,     /* writes are refused */
    LOG_RECOVERING, /* they still are, until the snapshot that a new segment follows has been saved */
};

enum log_state commit_log_state(const struct commit *commit);
bool commit_log_is_open(const struct commit *commit);    /* neither OFF nor FAILED */
bool commit_log_has_failed(const struct commit *commit); /* FAILED or RECOVERING */

/* At a start: carries on in the last segment that recovery replayed, after `earlier_bytes` in those before.
 * The backlog has it already. */
void commit_continue_log(struct commit *commit, struct log_writer last, uint64_t earlier_bytes);

/* Turns the log on with a segment whose base is on the disk, so that no earlier one matters. */
void commit_begin_log(struct commit *commit, struct log_writer first);

/* Moves to a segment that follows a snapshot yet to be saved, and tells when that has been. */
void commit_rotate(struct commit *commit, struct log_writer next);
void commit_note_checkpoint(struct commit *commit);

void commit_stop_log(struct commit *commit);
void commit_fail(struct commit *commit, const struct error *cause);

/* False while too many old segments wait for their last sync to leave room for more. */
bool commit_can_rotate(const struct commit *commit);

/* The segment being written while the log is open, or else any scratch file. */
const struct log_writer *commit_segment(const struct commit *commit);

struct commit_status {
    uint64_t earlier_bytes; /* in the segments before this one that recovery would replay */
    uint64_t log_bytes;     /* with this one's */
    bool refuses_writes, is_syncing;
};
struct commit_status commit_status(const struct commit *commit);
