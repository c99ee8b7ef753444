/* The job that makes a snapshot the live data:
 *
 *   1. worker  give the file a second name, as the base of the next segment, and open it
 *   2. loop    check that it fits this server, and prepare for it
 *   3. worker  make that segment; from then on, recovery starts from it
 *   4. loop    switch the log and the data
 *   5. worker  remove the older segments
 *
 * A write between steps 3 and 4 goes to the old segment. It is gone after a crash and gone without one: it
 * simply came before the restore. */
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

/* Step 5. */

static bool remove_older(struct job *job) {
    struct error ignored; /* recovery ignores them too */
    uint64_t sequence = restore_of(job)->sequence;
    directory_keep_only(job->directory, sequence, sequence, &ignored);
    return true;
}

static void finish(struct job *job, bool succeeded) {
    separation_queue_if_needed(job->persistence);
    job_finish(job, succeeded);
}

/* Step 4. */

static void switch_data(struct job *job, bool has_segment) {
    struct restore *restore = restore_of(job);
    struct persistence *persistence = job->persistence;
    const struct frozen_header *header = &restore->snapshot->header;
    if (!has_segment) {
        job_continue(job, undo, after_undo);
        return;
    }
    if (persistence->settings->appendonly) {
        commit_begin_log(persistence->commit, restore->segment);
        restore->segment = LOG_WRITER_CLOSED;
    } else {
        commit_stop_log(persistence->commit);
    }
    keyspace_install_backing(persistence->keys, restore->backing);
    restore->backing = NULL;

    manifest_note_restore(&persistence->manifest, (struct restored){restore->sequence, header->id},
                          header->file_size);
    schedule_count_restore(&persistence->schedule, persistence->keys);
    separation_request(persistence);
    persistence->events.on_restored(persistence->events.context);
    report_notice(persistence->settings, "Restored %s: %s", restore->file.text,
                  quantity(frozen_totals(restore->snapshot).keys, "key").text);
    job_notify_success(job);
    job_continue(job, remove_older, finish);
}

/* Step 3. */

static bool create_segment(struct job *job) {
    struct restore *restore = restore_of(job);
    struct log_header header = {LOG_AFTER_RESTORE, restore->sequence, restore->snapshot->header.id};
    return log_create(&restore->segment, job->directory, header, &job->error);
}

/* Step 2. */

static void prepare(struct job *job, bool is_open) {
    struct restore *restore = restore_of(job);
    if (is_open) {
        persistence_adopt_snapshot(job->persistence, restore->snapshot);
        restore->backing = keyspace_prepare_backing(job->persistence->keys, restore->snapshot, &job->error);
    }
    if (restore->backing)
        job_continue(job, create_segment, switch_data);
    else
        job_continue(job, undo, after_undo);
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

static void start(struct job *job) {
    if (!job_claim_directory(job)) {
        job_finish(job, false);
        return;
    }
    restore_of(job)->sequence = job->persistence->manifest.last_sequence + 1;
    job_continue(job, add_base, prepare);
}

static void release(struct job *job) {
    struct restore *restore = restore_of(job);
    backing_destroy(restore->backing);
    frozen_release(restore->snapshot);
    log_close(&restore->segment);
}

bool persistence_restore(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                         struct error *error) {
    static const struct job_type type = {JOB_RESTORE, sizeof(struct restore), start, release};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (!job) return false;
    restore_of(job)->file = file;
    restore_of(job)->segment = LOG_WRITER_CLOSED;
    return true;
}
