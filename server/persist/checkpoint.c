/* The job that saves dump.fks, so that it replaces the log:
 *
 *   1. worker  make the next segment, naming the snapshot to come
 *   2. loop    rotate the log to it, and take the instant
 *   3. worker  write dump.fks, then remove the older segments
 *
 * Until the rename in step 3 recovery uses the old base and every segment; after it, the new dump.fks and the
 * new segment. With the log off, a segment is made only if older ones exist, to mark them as replaced. */
#include "server/persist/internal.h"
#include "server/persist/save.h"

struct checkpoint {
    struct save save;
    enum checkpoint_purpose purpose;
    job_step *last_step; /* NULL unless a shutdown waits for it */

    bool keeps_log, turns_log_on;
    uint64_t sequence;             /* of its segment; 0 if it needs none, or has removed it again */
    uint64_t predecessor_sequence; /* a number that is left free before that; or 0 */
    struct log_writer segment;
    struct saved_counts counts;
    bool leaves_out_expired;
    struct kept_segments kept;
};

static struct checkpoint *checkpoint_of(struct job *job) {
    return CONTAINER_OF(job, struct checkpoint, save.job);
}

/* The setting can change while a step is on the worker, so this is asked again before the log is rotated. */
static void follow_log_setting(struct checkpoint *checkpoint) {
    const struct persistence *persistence = checkpoint->save.job.persistence;
    checkpoint->keeps_log = persistence->settings->appendonly;
    checkpoint->turns_log_on = checkpoint->keeps_log && commit_log_state(persistence->commit) == LOG_OFF;
}

/* The end. */

static void note_success(struct checkpoint *checkpoint) {
    struct save *save = &checkpoint->save;
    struct persistence *persistence = save->job.persistence;
    persistence->unfinished = (struct unfinished_checkpoint){0};
    manifest_note_checkpoint(&persistence->manifest, save->snapshot_id, save->bytes, checkpoint->sequence);
    schedule_note_success(&persistence->schedule, checkpoint->counts, save->job.started_us,
                          persistence_now_us(persistence));
    if (checkpoint->leaves_out_expired) keyspace_note_checkpoint(persistence->keys, save->instant_ms);
    commit_note_checkpoint(persistence->commit);
    retention_review(persistence);
}

static void note_failure(struct checkpoint *checkpoint) {
    struct job *job = &checkpoint->save.job;
    struct persistence *persistence = job->persistence;
    /* Its segment follows a snapshot that does not exist, and nothing before it leads there. */
    if (checkpoint->turns_log_on) commit_stop_log(persistence->commit);
    if (job->cancelled) return;
    if (checkpoint->turns_log_on) persistence->events.on_log_abandoned(persistence->events.context);
    schedule_note_failure(&persistence->schedule, &job->error, persistence_now_us(persistence));
}

static void finish(struct job *job, bool succeeded) {
    struct checkpoint *checkpoint = checkpoint_of(job);
    save_report(&checkpoint->save, succeeded);
    if (succeeded)
        note_success(checkpoint);
    else
        note_failure(checkpoint);

    /* An earlier attempt may have failed, and turned the setting back, while this one waited. */
    if (succeeded && checkpoint->purpose == CHECKPOINT_FOR_LOG &&
        commit_log_state(job->persistence->commit) != LOG_ON)
        succeeded = fail(&job->error, "the write log was turned off again before it was in force");
    if (checkpoint->last_step)
        checkpoint->last_step(job, succeeded);
    else
        job_finish(job, succeeded);
}

/* Step 3. */

/* Recovery ignores whatever this fails to remove. */
static void remove_replaced_segments(struct checkpoint *checkpoint) {
    struct error ignored;
    int directory = checkpoint->save.job.directory;
    kept_segments_keep_only(directory, &checkpoint->kept);
    if (!directory_keep_only(directory, checkpoint->sequence, checkpoint->sequence, &ignored)) return;
    /* With the log off, its own segment only marked the others as replaced, and may go once they all have. */
    if (!checkpoint->keeps_log && directory_keep_only(directory, 0, 0, &ignored)) checkpoint->sequence = 0;
}

static bool write_snapshot(struct job *job) {
    struct checkpoint *checkpoint = checkpoint_of(job);
    if (!save_write(&checkpoint->save)) return false;
    if (checkpoint->sequence) remove_replaced_segments(checkpoint);
    return true;
}

/* Step 2. */

static void take_instant(struct checkpoint *checkpoint) {
    struct job *job = &checkpoint->save.job;
    if (!save_take_position(&checkpoint->save)) {
        finish(job, false);
        return;
    }
    checkpoint->leaves_out_expired = !lineage_exists(history_lineage(job->persistence));
    if (checkpoint->keeps_log)
        checkpoint->kept = retention_keep_before(job->persistence, checkpoint->sequence);
    checkpoint->save.log_sequence = checkpoint->keeps_log ? checkpoint->sequence : 0;
    checkpoint->counts = schedule_note_instant(&job->persistence->schedule, job->persistence->keys);
    if (checkpoint->purpose == CHECKPOINT_IN_BACKGROUND) job_notify_success(job);
    job_continue(job, write_snapshot, finish);
}

static void rotate_log(struct job *job, bool has_segment) {
    struct checkpoint *checkpoint = checkpoint_of(job);
    struct persistence *persistence = job->persistence;
    if (!has_segment) {
        finish(job, false);
        return;
    }
    manifest_add_segment(&persistence->manifest, checkpoint->sequence);
    follow_log_setting(checkpoint);
    if (checkpoint->keeps_log) {
        commit_rotate(persistence->commit, checkpoint->segment);
        checkpoint->segment = LOG_WRITER_CLOSED;
    } else {
        commit_stop_log(persistence->commit);
    }
    persistence->unfinished =
        (struct unfinished_checkpoint){.sequence = checkpoint->sequence,
                                       .snapshot_id = checkpoint->save.snapshot_id,
                                       .changes = persistence->schedule.counts.changes,
                                       .offset = history_lineage(persistence)->position.offset,
                                       .directory_moves = persistence->location.moves,
                                       .keeps_log = checkpoint->keeps_log};
    take_instant(checkpoint);
}

/* Step 1. */

/* Recovery refuses a log whose first segment follows a snapshot that is not there. So the very first segment
 * gets an empty predecessor, which follows the dump.fks that is there now. */
static bool create_predecessor_if_none(struct checkpoint *checkpoint) {
    struct job *job = &checkpoint->save.job;
    struct buffer sequences = {0};
    bool listed = directory_list_segments(job->directory, &sequences, &job->error);
    bool has_any = sequences.length > 0;
    buffer_release(&sequences);
    if (!listed) return false;
    if (has_any) return true;

    struct log_header header = {LOG_AFTER_DUMP, checkpoint->predecessor_sequence};
    struct log_writer predecessor;
    if (!directory_snapshot_id(job->directory, DUMP_FILE, &header.snapshot_id, &job->error)) return false;
    if (!log_create(&predecessor, job->directory, header, &job->error)) return false;
    log_close(&predecessor);
    return true;
}

static bool create_segment(struct job *job) {
    struct checkpoint *checkpoint = checkpoint_of(job);
    if (checkpoint->predecessor_sequence && !create_predecessor_if_none(checkpoint)) return false;
    struct log_header header = {LOG_AFTER_DUMP, checkpoint->sequence, checkpoint->save.snapshot_id};
    return log_create(&checkpoint->segment, job->directory, header, &job->error);
}

static void begin_segment(struct checkpoint *checkpoint) {
    struct manifest *manifest = &checkpoint->save.job.persistence->manifest;
    uint64_t next = manifest->last_sequence + 1;
    if (checkpoint->turns_log_on) {
        checkpoint->predecessor_sequence = next;
        checkpoint->sequence = next + 1;
    } else {
        checkpoint->sequence = next;
    }
    manifest_expect_segment(manifest);
    job_continue(&checkpoint->save.job, create_segment, rotate_log);
}

/* Retries on a bad disk must not pile up segments. So while the data and the files are as a failed checkpoint
 * left them, the next one writes the snapshot that its segment names. */
static bool can_finish_unfinished(struct persistence *persistence, bool keeps_log) {
    const struct unfinished_checkpoint *unfinished = &persistence->unfinished;
    if (!unfinished->sequence || unfinished->keeps_log != keeps_log) return false;
    if (unfinished->changes != persistence->schedule.counts.changes) return false;
    const struct lineage *lineage = history_lineage(persistence);
    if (lineage_exists(lineage) && unfinished->offset != lineage->position.offset)
        return false; /* an expiry too */
    if (unfinished->sequence != persistence->manifest.last_sequence) return false;
    if (unfinished->directory_moves != persistence->location.moves) return false;
    return commit_log_is_open(persistence->commit) == keeps_log;
}

static void start(struct job *job) {
    struct checkpoint *checkpoint = checkpoint_of(job);
    struct persistence *persistence = job->persistence;
    follow_log_setting(checkpoint);
    if (!job_claim_directory(job)) {
        finish(job, false);
    } else if (can_finish_unfinished(persistence, checkpoint->keeps_log)) {
        checkpoint->save.snapshot_id = persistence->unfinished.snapshot_id;
        checkpoint->sequence = persistence->unfinished.sequence;
        take_instant(checkpoint);
    } else {
        checkpoint->save.snapshot_id = random_identity(&persistence->random);
        if (checkpoint->keeps_log || persistence->manifest.may_have_segments)
            begin_segment(checkpoint);
        else
            take_instant(checkpoint);
    }
}

/* Queueing. */

static void release(struct job *job) {
    log_close(&checkpoint_of(job)->segment);
}

static struct job *add(struct persistence *persistence, enum checkpoint_purpose purpose,
                       struct waiter *waiter, struct error *error) {
    static const struct job_type type = {JOB_CHECKPOINT, sizeof(struct checkpoint), start, release};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (!job) return NULL;
    struct checkpoint *checkpoint = checkpoint_of(job);
    checkpoint->save.file = (struct file_name){DUMP_FILE};
    checkpoint->purpose = purpose;
    checkpoint->segment = LOG_WRITER_CLOSED;
    return job;
}

static void cancel_if_nothing_depends_on_it(struct jobs *jobs) {
    struct job *job = jobs_running(jobs, JOB_CHECKPOINT);
    if (!job || job->waiter) return;
    const struct checkpoint *checkpoint = checkpoint_of(job);
    if (!checkpoint->last_step && !checkpoint->turns_log_on) jobs_cancel_running(jobs);
}

bool persistence_checkpoint(struct persistence *persistence, enum checkpoint_purpose purpose,
                            struct waiter *waiter, struct error *error) {
    if (purpose == CHECKPOINT_FOR_FLUSH) /* which has happened, and cannot be refused any more */
        cancel_if_nothing_depends_on_it(&persistence->jobs);
    else if (shutdown_has_begun(persistence)) /* admission cannot tell that CONFIG SET or EXEC will ask */
        return fail(error, SHUTTING_DOWN);
    return add(persistence, purpose, waiter, error) != NULL;
}

struct job *checkpoint_add_final(struct persistence *persistence, job_step *last_step, struct error *error) {
    struct job *job = add(persistence, CHECKPOINT_PLAIN, NULL, error);
    if (job) checkpoint_of(job)->last_step = last_step;
    return job;
}
