/* The job that makes a snapshot the live data:
 *
 *   1. worker  give the file a second name, as the base of the next segment, and open it
 *   2. loop    check that it fits this server, and prepare for it
 *   3. worker  make that segment; from then on, recovery starts from it
 *   4. loop    switch the log and the data
 *   5. worker  remove the older segments
 *
 * A write between steps 3 and 4 goes to the old segment. It is gone after a crash and gone without one: it
 * simply came before the restore.
 *
 * A replica installs its primary's snapshot in the same way. If it stores no data, it gives the file no name
 * and makes no segment. */
#include <fcntl.h>
#include <unistd.h>

#include "common/number.h"
#include "server/persist/internal.h"
#include "server/persist/separate.h"
#include "storage/frozen/figures.h"
#include "storage/log/base_file.h"

struct restore {
    struct job job;
    struct file_name file;
    struct draft received; /* for an install, with the lineage that it brings */
    struct lineage lineage;
    bool is_install, is_stored;
    enum { RESTORE_GOING, RESTORE_WITHDRAWN, RESTORE_SWITCHED } state;
    struct error withdrawal;
    uint64_t sequence;
    struct frozen *snapshot;
    struct backing *backing;
    struct log_writer segment;
};

static struct restore *restore_of(struct job *job) {
    return CONTAINER_OF(job, struct restore, job);
}

/* After a failure, whose error stays the job's. */

/* The segment goes first, and durably: it must never be found without its base. */
static bool undo(struct job *job) {
    struct error ignored;
    uint64_t sequence = restore_of(job)->sequence;
    if (!restore_of(job)->is_stored) return true;
    if (unlinkat(job->directory, segment_name(sequence).text, 0) == 0) {
        if (!file_sync_directory(job->directory, &ignored)) return false;
    } else if (errno != ENOENT) {
        return false;
    }
    unlinkat(job->directory, base_name(sequence).text, 0);
    return true;
}

static void after_undo(struct job *job, bool is_undone) {
    struct persistence *persistence = job->persistence;
    if (!is_undone) { /* a restart might yet obey the restore, until a checkpoint overrules it */
        manifest_add_segment(&persistence->manifest, restore_of(job)->sequence);
        schedule_make_urgent(&persistence->schedule);
        if (commit_log_is_open(persistence->commit)) commit_fail(persistence->commit, &job->error);
    }
    job_finish(job, false);
}

/* False if the job has taken another way. */
static bool goes_on(struct job *job, bool step_succeeded) {
    struct restore *restore = restore_of(job);
    if (restore->state == RESTORE_WITHDRAWN) job->error = restore->withdrawal;
    if (step_succeeded && restore->state != RESTORE_WITHDRAWN) return true;
    job_continue(job, undo, after_undo);
    return false;
}

/* Step 5. */

static bool remove_older(struct job *job) {
    struct error ignored; /* recovery ignores them too */
    uint64_t sequence = restore_of(job)->sequence;
    if (!restore_of(job)->is_stored) return true;
    kept_segments_keep_only(job->directory, &(struct kept_segments){0});
    directory_keep_only(job->directory, sequence, sequence, &ignored);
    return true;
}

static void finish(struct job *job, bool succeeded) {
    separation_queue_if_needed(job->persistence);
    job_finish(job, succeeded);
}

/* Step 4. */

static struct lineage lineage_after_restore(struct persistence *persistence) {
    struct lineage lineage = *history_lineage(persistence);
    if (!lineage_exists(&lineage)) return (struct lineage){0};
    lineage_jump(&lineage, &persistence->random);
    return lineage;
}

static void switch_log(struct restore *restore) {
    struct persistence *persistence = restore->job.persistence;
    struct error ignored; /* without the lineage, a start only has to sync in full */
    if (!restore->is_install) restore->lineage = lineage_after_restore(persistence);
    commit_stop_log(persistence->commit);
    commit_drop_backlog(persistence->commit);
    commit_set_lineage(persistence->commit, &restore->lineage);
    if (!restore->is_stored) return;
    if (persistence->settings->appendonly) {
        commit_begin_log(persistence->commit, restore->segment);
        restore->segment = LOG_WRITER_CLOSED;
    } else if (lineage_exists(&restore->lineage)) {
        log_mark_lineage(&restore->segment, &restore->lineage);
        log_flush(&restore->segment, &ignored);
    }
    const struct frozen_header *header = &restore->snapshot->header;
    manifest_note_restore(&persistence->manifest, (struct restored){restore->sequence, header->id},
                          header->file_size);
}

static void switch_data(struct job *job, bool has_segment) {
    struct restore *restore = restore_of(job);
    struct persistence *persistence = job->persistence;
    if (!goes_on(job, has_segment)) return;
    restore->state = RESTORE_SWITCHED;
    switch_log(restore);
    keyspace_install_backing(persistence->keys, restore->backing);
    restore->backing = NULL;

    schedule_count_restore(&persistence->schedule, persistence->keys);
    retention_review(persistence);
    if (!restore->is_install) separation_request(persistence);
    persistence->events.on_restored(persistence->events.context);
    report_notice(persistence->settings, "%s %s: %s", restore->is_install ? "Installed" : "Restored",
                  restore->file.text, quantity(frozen_totals(restore->snapshot).keys, "key").text);
    job_notify_success(job);
    job_continue(job, remove_older, finish);
}

/* Step 3. */

static bool create_segment(struct job *job) {
    struct restore *restore = restore_of(job);
    struct log_header header = {LOG_AFTER_RESTORE, restore->sequence, restore->snapshot->header.id};
    return !restore->is_stored || log_create(&restore->segment, job->directory, header, &job->error);
}

/* Step 2. */

static void prepare(struct job *job, bool is_open) {
    struct restore *restore = restore_of(job);
    if (is_open) {
        persistence_adopt_snapshot(job->persistence, restore->snapshot);
        restore->backing = keyspace_prepare_backing(job->persistence->keys, restore->snapshot, &job->error);
    }
    if (goes_on(job, restore->backing != NULL)) job_continue(job, create_segment, switch_data);
}

/* Step 1. */

static bool add_base(struct job *job) {
    struct restore *restore = restore_of(job);
    const char *name = restore->file.text;
    if (!base_file_add(job->directory, name, restore->sequence, &job->error)) {
        if (errno == ENOENT) catalog_explain_missing(name, &job->error);
        return false;
    }
    int fd = file_open_regular(job->directory, base_name(restore->sequence).text, O_NOFOLLOW, &job->error);
    if (fd < 0) return false;
    restore->snapshot = frozen_open(fd, name, &job->error);
    return restore->snapshot != NULL;
}

static bool add_received(struct job *job) {
    struct restore *restore = restore_of(job);
    if (!restore->is_stored)
        draft_drop_name(&restore->received);
    else if (!draft_publish(&restore->received, base_name(restore->sequence).text, &job->error))
        return false;
    restore->snapshot = frozen_open(restore->received.fd, restore->file.text, &job->error);
    restore->received.fd = -1;
    return restore->snapshot != NULL;
}

static void start(struct job *job) {
    struct restore *restore = restore_of(job);
    restore->is_stored = !restore->is_install || settings_store_data(job->persistence->settings);
    if (restore->is_stored && !job_claim_directory(job)) {
        job_finish(job, false);
        return;
    }
    restore->sequence = job->persistence->manifest.last_sequence + 1;
    job_continue(job, restore->is_install ? add_received : add_base, prepare);
}

/* Queueing. */

static void release(struct job *job) {
    struct restore *restore = restore_of(job);
    if (restore->state == RESTORE_WITHDRAWN) job->persistence->is_undoing_restore = false;
    closer_close_draft(job->persistence->closer, &restore->received);
    backing_destroy(restore->backing);
    frozen_release(restore->snapshot);
    log_close(&restore->segment);
}

static struct restore *add(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                           struct error *error) {
    static const struct job_type type = {JOB_RESTORE, sizeof(struct restore), start, release};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (!job) return NULL;
    struct restore *restore = restore_of(job);
    restore->file = file;
    restore->received.fd = -1;
    restore->segment = LOG_WRITER_CLOSED;
    return restore;
}

bool persistence_restore(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                         struct error *error) {
    return add(persistence, file, waiter, error) != NULL;
}

bool history_install(struct persistence *persistence, struct draft file, const struct lineage *lineage,
                     struct waiter *waiter, struct error *error) {
    struct restore *restore = add(persistence, (struct file_name){"the primary's snapshot"}, waiter, error);
    if (!restore) {
        closer_close_draft(persistence->closer, &file);
        return false;
    }
    restore->is_install = true;
    restore->received = file;
    restore->lineage = *lineage;
    return true;
}

/* Its segment may be on the disk already, and a crash would then discard what was written to the old one. */
void history_withdraw_restores(struct persistence *persistence, const char *reason) {
    struct job *job = jobs_running(&persistence->jobs, JOB_RESTORE);
    jobs_cancel_queued(&persistence->jobs, JOB_RESTORE, reason);
    if (!job || restore_of(job)->state != RESTORE_GOING) return;
    restore_of(job)->state = RESTORE_WITHDRAWN;
    error_set(&restore_of(job)->withdrawal, 0, "%s", reason);
    persistence->is_undoing_restore = true;
}
