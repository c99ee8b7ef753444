#include "server/persist/commit.h"

#include <assert.h>
#include <stdlib.h>

#include "server/observe/report.h"
#include "server/persist/syncs.h"

enum {
    FRAMING_BYTES = 128,  /* more than a command's effects add to its own size, or it asks again */
    RETIRED_BY_A_JOB = 2, /* the segment that it leaves, and the next if that fails or is turned off */
};

struct commit {
    uint64_t offset, written, safe, decided; /* each is at least the next */
    enum intake { EFFECTS_IGNORED, EFFECTS_WRITTEN, EFFECTS_COUNTED } intake;
    bool is_replaying; /* effects that are logged already */
    uint64_t unit_start;
    bool unit_needs_checkpoint, unit_is_suspended;

    enum log_state state;
    struct log_writer segment;
    uint64_t earlier_bytes;
    bool is_out_of_space;
    bool needs_seal;      /* the segment carries on from one that is not known to be synced */
    struct error failure; /* the latest */

    bool has_unsynced;        /* something was written after the latest sync began */
    bool wrote_since_failure; /* or since the start */
    struct syncs syncs;
    struct sync_scope {
        uint64_t offset, sequence;
        bool matters; /* false if all that it covers has been refused already */
    } syncing;

    struct lineage lineage;
    uint64_t first_position; /* at offset 0, modulo 2^64; a restore moves it */
    uint64_t confirmed_position;
    struct backlog *backlog;
    bool scratch_has_failed;

    const struct settings *settings;
    struct stats *stats;
    struct commit_listener listener;
};

static void on_sync_done(struct io_sync *request);

struct commit *commit_create(const struct settings *settings, struct stats *stats, struct io *io,
                             struct commit_listener listener) {
    struct commit *commit = malloc(sizeof *commit);
    if (!commit) return NULL;
    *commit = (struct commit){.state = LOG_OFF,
                              .segment = LOG_WRITER_CLOSED,
                              .confirmed_position = ALL_CONFIRMED,
                              .settings = settings,
                              .stats = stats,
                              .listener = listener};
    syncs_init(&commit->syncs, settings, io, on_sync_done);
    return commit;
}

void commit_feed_backlog(struct commit *commit, struct backlog *backlog) {
    commit->backlog = backlog;
}

void commit_destroy(struct commit *commit) {
    if (!commit) return;
    syncs_deinit(&commit->syncs);
    log_close(&commit->segment);
    free(commit);
}

bool commit_log_is_open(const struct commit *commit) {
    return commit->state != LOG_OFF && commit->state != LOG_FAILED;
}

enum log_state commit_log_state(const struct commit *commit) {
    return commit->state;
}

bool commit_log_has_failed(const struct commit *commit) {
    return commit->state == LOG_FAILED || commit->state == LOG_RECOVERING;
}

const struct log_writer *commit_segment(const struct commit *commit) {
    return &commit->segment;
}

struct commit_status commit_status(const struct commit *commit) {
    return (struct commit_status){.earlier_bytes = commit->earlier_bytes,
                                  .log_bytes = commit->earlier_bytes + commit->segment.size,
                                  .refuses_writes = commit_log_has_failed(commit) || commit->is_out_of_space,
                                  .is_syncing = commit->syncs.state != SYNC_IDLE};
}

/* Writing. */

static uint64_t present_position(const struct commit *commit) {
    return commit->first_position + commit->offset;
}

static bool has_file(const struct commit *commit) {
    return commit->segment.fd >= 0;
}

/* Once the data has a history, its position must move with it even if no file takes the effects. */
static void choose_intake(struct commit *commit) {
    if (has_file(commit))
        commit->intake = EFFECTS_WRITTEN;
    else
        commit->intake = lineage_exists(&commit->lineage) ? EFFECTS_COUNTED : EFFECTS_IGNORED;
}

static NEVER_INLINE void count_unwritten(struct commit *commit, size_t bytes) {
    commit->offset += bytes;
    backlog_clear(commit->backlog);
}

void commit_word_refusal(const struct commit *commit, struct error *refusal) {
    error_set(
        refusal, 0,
        "MISCONF Errors writing to the AOF file: %s. To take writes without a log, CONFIG SET appendonly no",
        commit->failure.text);
}

static NEVER_INLINE enum log_room extend_segment(struct commit *commit, size_t bytes) {
    if (log_reserve(&commit->segment, bytes, &commit->failure)) {
        if (commit->is_out_of_space) report_notice(commit->settings, "The write log has room again");
        commit->is_out_of_space = false;
        return LOG_HAS_ROOM;
    }
    if (errno == ENOMEM) return LOG_LACKS_MEMORY;
    if (!commit->is_out_of_space)
        report_warning(commit->settings, "Refusing writes: %s", commit->failure.text);
    commit->is_out_of_space = true;
    return LOG_REFUSES;
}

enum log_room commit_reserve(struct commit *commit, size_t request_bytes) {
    size_t bytes = request_bytes + FRAMING_BYTES;
    if (commit->state == LOG_OFF) return LOG_HAS_ROOM;
    if (UNLIKELY(commit_log_has_failed(commit))) return LOG_REFUSES;
    if (LIKELY(!commit->is_out_of_space && log_has_room(&commit->segment, bytes))) return LOG_HAS_ROOM;
    return extend_segment(commit, bytes);
}

bool commit_reserve_quietly(struct commit *commit, size_t bytes) {
    struct error ignored;
    if (commit->state == LOG_OFF) return true;
    if (commit_log_has_failed(commit)) return false;
    return log_has_room(&commit->segment, bytes + FRAMING_BYTES) ||
           log_reserve(&commit->segment, bytes + FRAMING_BYTES, &ignored);
}

static NEVER_INLINE INLINE_CALLEES void take_effect(struct commit *commit, const struct effect *effect) {
    if (LIKELY(commit->intake == EFFECTS_WRITTEN))
        commit->offset += log_append(&commit->segment, effect);
    else
        count_unwritten(commit, log_effect_size(effect));
}

void commit_append(struct commit *commit, const struct effect *effect) {
    if (commit->intake != EFFECTS_IGNORED) take_effect(commit, effect);
}

void commit_end_unit(struct commit *commit) {
    assert(!commit->unit_is_suspended);
    commit->unit_start = commit->offset;
    log_end_unit(&commit->segment);
}

bool commit_unit_has_effects(const struct commit *commit) {
    return (commit->offset != commit->unit_start && commit->offset != commit->written) ||
           commit->is_replaying;
}

void commit_require_checkpoint(struct commit *commit) {
    commit->unit_needs_checkpoint = true;
}

uint64_t commit_end_request(struct commit *commit) {
    if (UNLIKELY(commit->unit_needs_checkpoint)) {
        commit->unit_needs_checkpoint = false;
        commit_end_unit(commit);
        return COMMIT_AT_CHECKPOINT;
    }
    if (commit->offset == commit->decided) return COMMIT_NOW;
    commit_end_unit(commit);
    return commit->offset;
}

void commit_suspend_unit(struct commit *commit) {
    assert(!commit->unit_is_suspended);
    commit->unit_is_suspended = true;
}

void commit_resume_unit(struct commit *commit) {
    assert(commit->unit_is_suspended);
    commit->unit_is_suspended = false;
}

/* Replication. */

const struct lineage *commit_lineage(struct commit *commit) {
    commit->lineage.position.offset = present_position(commit);
    return &commit->lineage;
}

static void log_lineage(struct commit *commit) {
    if (commit_log_is_open(commit) && lineage_exists(&commit->lineage))
        log_mark_lineage(&commit->segment, commit_lineage(commit));
}

void commit_set_lineage(struct commit *commit, const struct lineage *lineage) {
    if (lineage->position.offset != present_position(commit)) commit_drop_backlog(commit);
    commit->lineage = *lineage;
    commit->first_position = lineage->position.offset - commit->offset;
    choose_intake(commit);
    log_lineage(commit);
}

void commit_begin_replay(struct commit *commit, struct slice effects) {
    if (has_file(commit)) {
        log_append_encoded(&commit->segment, effects);
        commit->offset += effects.length;
    } else {
        count_unwritten(commit, effects.length);
    }
    commit_end_unit(commit);
    commit->intake = EFFECTS_IGNORED;
    commit->is_replaying = true;
}

void commit_end_replay(struct commit *commit, const struct upstream *upstream) {
    commit->lineage.upstream = *upstream;
    commit->is_replaying = false;
    choose_intake(commit);
}

void commit_append_upstream(struct commit *commit, struct upstream upstream) {
    struct effect effect = upstream_as_effect(&upstream);
    commit_append(commit, &effect);
    commit_end_unit(commit);
    commit->lineage.upstream = upstream_from_effect(&effect, present_position(commit));
}

void commit_confirm(struct commit *commit, uint64_t position) {
    commit->confirmed_position = position;
}

static uint64_t confirmed_offset(const struct commit *commit) {
    uint64_t unconfirmed =
        present_position(commit) - MIN(commit->confirmed_position, present_position(commit));
    return commit->offset - MIN(unconfirmed, commit->offset);
}

/* What came before a jump is safe with the snapshot that the jump led to. */
bool commit_safe_position(const struct commit *commit, uint64_t *position) {
    *position = present_position(commit) - MIN(commit->offset - commit->safe, present_position(commit));
    return commit->state == LOG_ON;
}

/* Releasing. */

uint64_t commit_written_offset(const struct commit *commit) {
    return commit->written;
}

bool commit_has_unwritten(const struct commit *commit) {
    return commit->offset != commit->written;
}

static void decide(struct commit *commit, uint64_t offset, const struct error *refusal) {
    assert(offset <= commit->written);
    if (offset <= commit->decided) return;
    commit->decided = offset;
    commit->listener.decide(commit->listener.context, offset, refusal);
}

static void release_up_to(struct commit *commit, uint64_t safe) {
    commit->safe = MAX(commit->safe, safe);
    decide(commit, MIN(commit->safe, confirmed_offset(commit)), NULL);
}

static void close_scratch(struct commit *commit) {
    assert(commit->state == LOG_OFF);
    commit->written = commit->offset;
    log_close(&commit->segment); /* which is quick, since the backlog has the file open too */
    choose_intake(commit);
}

static void fail_scratch(struct commit *commit, int failure) {
    report_warning(commit->settings, "Dropping the backlog for replicas, which cannot be written: %s",
                   strerror(failure));
    commit->scratch_has_failed = true;
    commit_drop_backlog(commit);
}

static void note_write(struct commit *commit) {
    commit->has_unsynced = commit->wrote_since_failure = true;
}

/* Marks are written too, though they are no part of the stream. */
static void write_pending(struct commit *commit) {
    struct error cause;
    assert(!commit->unit_is_suspended);
    if (!has_file(commit)) commit->written = commit->offset; /* they were only counted */
    if (!commit_has_unwritten(commit) && commit->segment.pending.length == 0 &&
        !commit->segment.pending.failed)
        return;
    if (log_flush(&commit->segment, &cause)) {
        commit->written = commit->offset;
        backlog_extend(commit->backlog, commit->segment.size, present_position(commit));
        note_write(commit);
    } else if (commit->state == LOG_OFF) {
        fail_scratch(commit, commit->segment.failure);
    } else {
        commit_fail(commit, &cause);
    }
}

static void start_sync_if_idle(struct commit *commit) {
    if (commit->syncs.state != SYNC_IDLE) return;
    commit->syncing =
        (struct sync_scope){commit->written, commit->segment.header.sequence, commit->wrote_since_failure};
    commit->has_unsynced = false;
    syncs_start(&commit->syncs, commit_log_is_open(commit) ? commit->segment.fd : -1);
}

static void take_sync_result(struct commit *commit, int failure) {
    if (failure) {
        struct error cause;
        error_set(&cause, failure, "cannot sync the write log");
        if (commit->syncing.matters) commit_fail(commit, &cause);
        return;
    }
    /* A sync that began in this segment has covered the one before it too. */
    if (commit->needs_seal && commit->syncing.sequence == commit->segment.header.sequence) {
        log_mark(&commit->segment, LOG_FRAME_SEALED);
        commit->needs_seal = false;
    }
    release_up_to(commit, commit->syncing.offset);
}

static void on_sync_done(struct io_sync *request) {
    struct commit *commit = CONTAINER_OF(request, struct commit, syncs.request);
    take_sync_result(commit, syncs_end(&commit->syncs));
}

static bool must_wait_for_sync(const struct commit *commit) {
    switch ((enum fsync_policy)commit->settings->appendfsync) {
    case FSYNC_ALWAYS: return commit->state != LOG_OFF || commit->syncs.state != SYNC_IDLE;
    case FSYNC_EVERYSEC: return commit->syncs.state == SYNC_OVERDUE;
    default: return false;
    }
}

void commit_flush(struct commit *commit) {
    if (commit->unit_is_suspended) return;
    write_pending(commit);
    if (commit->syncs.retired_count > 0) start_sync_if_idle(commit);
    if (commit->decided == commit->written) return;
    if (!must_wait_for_sync(commit)) commit->safe = commit->written;
    if (commit->safe < commit->written) start_sync_if_idle(commit);
    release_up_to(commit, commit->safe);
}

void commit_tick(struct commit *commit) {
    if (commit->settings->appendfsync == FSYNC_NEVER || !commit_log_is_open(commit)) return;
    if (commit->has_unsynced && syncs_interval_has_passed(&commit->syncs)) start_sync_if_idle(commit);
    if (syncs_become_overdue(&commit->syncs)) commit->stats->overdue_syncs++;
}

static void wait_for_sync(struct commit *commit) {
    if (commit->syncs.state != SYNC_IDLE) take_sync_result(commit, syncs_wait(&commit->syncs));
}

/* A sync that is under way is waited for first, since the system reports a failed write only to that one. */
bool commit_sync_now(struct commit *commit) {
    wait_for_sync(commit);
    write_pending(commit);
    start_sync_if_idle(commit);
    wait_for_sync(commit);
    return commit->state == LOG_ON;
}

bool commit_sync_written(struct commit *commit) {
    if (commit->syncs.state != SYNC_IDLE && syncs_wait(&commit->syncs) != 0) return false;
    start_sync_if_idle(commit);
    return syncs_wait(&commit->syncs) == 0;
}

/* The log's life. */

bool commit_can_rotate(const struct commit *commit) {
    return commit->syncs.retired_count + RETIRED_BY_A_JOB < IO_MOST_RETIRED;
}

static void retire_segment(struct commit *commit) {
    assert(!commit_has_unwritten(commit));
    if (commit->state == LOG_OFF) close_scratch(commit);
    if (!commit_log_is_open(commit)) return;
    syncs_retire(&commit->syncs, commit->segment.fd);
    commit->earlier_bytes += commit->segment.size;
    commit->needs_seal = false;
    commit->segment.fd = -1;
    log_close(&commit->segment);
}

static bool may_become(enum log_state from, enum log_state to) {
    switch (to) {
    case LOG_OFF:
    case LOG_FAILED: return true;
    case LOG_STARTING: return from == LOG_OFF;
    case LOG_RECOVERING: return from == LOG_FAILED || from == LOG_RECOVERING;
    case LOG_ON: return from == LOG_OFF || from == LOG_STARTING || from == LOG_RECOVERING;
    }
    return false;
}

static void enter_state(struct commit *commit, enum log_state state) {
    assert(may_become(commit->state, state));
    commit->state = state;
    assert(commit_log_is_open(commit) == has_file(commit));
    choose_intake(commit);
}

/* Each segment says where it begins, since the one before may be gone by the time that it is read. */
static void introduce_segment(struct commit *commit) {
    backlog_add_log(commit->backlog, &commit->segment, present_position(commit));
    log_lineage(commit);
}

void commit_use_scratch(struct commit *commit, struct log_writer scratch) {
    write_pending(commit);
    close_scratch(commit);
    commit->segment = scratch;
    choose_intake(commit);
    introduce_segment(commit);
}

void commit_drop_backlog(struct commit *commit) {
    close_scratch(commit);
    backlog_clear(commit->backlog);
}

bool commit_take_scratch_failure(struct commit *commit) {
    bool has_failed = commit->scratch_has_failed;
    commit->scratch_has_failed = false;
    return has_failed;
}

void commit_fail(struct commit *commit, const struct error *cause) {
    struct error refusal;
    if (!commit_log_has_failed(commit))
        report_warning(commit->settings,
                       "The write log has failed: %s. Writes are refused until a snapshot succeeds",
                       cause->text);
    commit->failure = *cause;
    commit->written = commit->safe = commit->offset; /* what is pending is dropped with the segment */
    commit->wrote_since_failure = commit->syncing.matters = false;
    retire_segment(commit);
    backlog_clear(commit->backlog);
    enter_state(commit, LOG_FAILED);
    commit_word_refusal(commit, &refusal);
    decide(commit, commit->offset, &refusal);
}

void commit_stop_log(struct commit *commit) {
    if (commit->state == LOG_OFF) return;
    write_pending(commit);
    retire_segment(commit);
    if (!lineage_exists(&commit->lineage)) backlog_clear(commit->backlog); /* no gap in it would be noticed */
    commit->earlier_bytes = 0;
    commit->is_out_of_space = false;
    enter_state(commit, LOG_OFF);
}

void commit_begin_log(struct commit *commit, struct log_writer first) {
    assert(commit->state != LOG_STARTING);
    commit_stop_log(commit);
    commit_drop_backlog(commit);
    commit->segment = first;
    enter_state(commit, LOG_ON);
    introduce_segment(commit);
}

void commit_continue_log(struct commit *commit, struct log_writer last, uint64_t earlier_bytes) {
    assert(commit->state == LOG_OFF);
    commit->segment = last;
    commit->earlier_bytes = earlier_bytes;
    note_write(commit); /* so that what a killed process left unsynced is synced soon */
    enter_state(commit, LOG_ON);
}

void commit_rotate(struct commit *commit, struct log_writer next) {
    assert(commit->state != LOG_STARTING); /* checkpoints do not overlap, and each ends that state */
    /* The mark lets recovery go from this segment into the next, should the snapshot never be saved. */
    if (commit->state == LOG_ON) log_mark(&commit->segment, LOG_FRAME_END);
    write_pending(commit); /* which may fail the log */
    retire_segment(commit);
    commit->segment = next;
    if (commit->state == LOG_ON)
        commit->needs_seal = true;
    else
        enter_state(commit, commit->state == LOG_OFF ? LOG_STARTING : LOG_RECOVERING);
    introduce_segment(commit);
}

void commit_note_checkpoint(struct commit *commit) {
    commit->earlier_bytes = 0;
    if (commit->state == LOG_RECOVERING) {
        commit->is_out_of_space = false;
        report_notice(commit->settings, "The write log works again");
    }
    if (commit->state == LOG_STARTING || commit->state == LOG_RECOVERING) enter_state(commit, LOG_ON);
}
