/* The jobs that make a snapshot the live data. A restore goes:
 *
 *   1. worker  give the file a second name, as the base of the next log segment, and open it
 *   2. loop    check that it fits this server, and prepare for it
 *   3. worker  make that segment, which is the commit: recovery starts from it
 *   4. loop    switch the log and the data
 *   5. worker  remove the older segments
 *
 * A write between steps 3 and 4 goes to the old segment. It is gone after a crash and gone without one: it
 * simply came before the restore.
 *
 * A second job then separates the base from the name that it was restored under, by copying it. Any other job
 * interrupts that one, which is tried again afterwards. */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "common/number.h"
#include "server/execute/watch.h"
#include "server/os/closer.h"
#include "server/persist/presence.h"
#include "server/server.h"
#include "storage/frozen/figures.h"
#include "storage/log/base_file.h"

static bool add_base(struct job *job) {
    const char *name = job->file.text;
    if (!base_file_add(job->directory, name, job->sequence, &job->error))
        return errno == ENOENT ? catalog_explain_missing(name, &job->error) : false;
    int fd = file_open_regular(job->directory, base_name(job->sequence).text, O_NOFOLLOW, &job->error);
    job->snapshot = fd < 0 ? NULL : frozen_open(fd, name, &job->error);
    return job->snapshot != NULL;
}

static bool commit(struct job *job) {
    return log_create(&job->segment, job->directory,
                      (struct log_header){LOG_AFTER_RESTORE, job->sequence, job->snapshot_id, 0},
                      &job->error);
}

static bool remove_older(struct job *job) {
    struct error ignored; /* recovery ignores them too */
    directory_keep_only(job->directory, job->sequence, job->sequence, &ignored);
    return true;
}

/* The segment goes first, and durably: it must never be found without its base. */
static bool undo(struct job *job) {
    struct error ignored;
    bool gone = unlinkat(job->directory, segment_name(job->sequence).text, 0) == 0
                    ? file_sync_directory(job->directory, &ignored)
                    : errno == ENOENT;
    if (gone) unlinkat(job->directory, base_name(job->sequence).text, 0);
    return gone;
}

static void after_undo(struct job *job) {
    struct persistence *persistence = &job->server->persistence;
    if (!job->succeeded) { /* a restart might yet obey the restore, until a checkpoint overrules it */
        persistence->last_sequence = job->sequence;
        persistence->has_segments = persistence->save_is_urgent = true;
        persistence->unfinished_id = 0;
        if (journal_is_open(&persistence->journal)) journal_break(job->server, &job->error);
    }
    job->succeeded = false;
    job_finish(job);
}

static void finish_restore(struct job *job) {
    struct error ignored; /* the next tick tries again */
    if (job->server->persistence.jobs.queued_count == 0) separate_restored(job->server, &ignored);
    job_finish(job);
}

static void switch_data(struct job *job) {
    struct server *server = job->server;
    struct persistence *persistence = &server->persistence;
    struct journal *journal = &persistence->journal;
    if (!job->succeeded) {
        job_continue(job, undo, after_undo);
        return;
    }
    bool keeps_log = server->settings.appendonly;
    journal_switch(server, keeps_log ? job->segment : LOG_WRITER_CLOSED, false);
    if (keeps_log) job->segment = LOG_WRITER_CLOSED;
    journal->broken = journal->out_of_space = false;
    journal->earlier_bytes = 0;
    persistence->saved_implied_bytes = server->keys->implied_bytes;

    keyspace_install_backing(server->keys, job->base);
    job->base = NULL;
    watch_trip_all(server);
    server->upkeep_is_due = true;

    persistence->counts.changes++;
    persistence->first_sequence = persistence->last_sequence = job->sequence;
    persistence->has_segments = true;
    persistence->base_bytes = job->snapshot->header.file_size;
    persistence->restored = (struct restored){.sequence = job->sequence, .snapshot_id = job->snapshot_id};
    persistence->owes_separation = true;
    persistence->unfinished_id = 0;
    report_notice(server, "Restored %s: %s", job->file.text,
                  quantity(frozen_totals(job->snapshot).keys, "key").text);
    job_reply(job, "OK");
    job_continue(job, remove_older, finish_restore);
}

static void prepare(struct job *job) {
    if (job->succeeded) {
        closer_adopt_snapshot(job->server, job->snapshot);
        job->snapshot_id = job->snapshot->header.id;
        job->base = keyspace_prepare_backing(job->server->keys, job->snapshot, &job->error);
    }
    if (job->base)
        job_continue(job, commit, switch_data);
    else
        job_continue(job, undo, after_undo);
}

static void start_restore(struct job *job) {
    if (!job_claim_directory(job)) {
        job_finish(job);
        return;
    }
    job->sequence = job->server->persistence.last_sequence + 1;
    job_continue(job, add_base, prepare);
}

struct job *restore_snapshot(struct server *server, struct file_name file, struct client *client,
                             struct error *error) {
    struct job *job = jobs_add(server, JOB_RESTORE, start_restore, client, error);
    if (job) job->file = file;
    return job;
}

static bool separate(struct job *job) {
    if (job->sequence)
        return base_file_separate(job->directory, job->sequence, job->snapshot_id, &job->cancelled,
                                  &job->error);
    return !job->snapshot || base_file_separate_unnamed(job->directory, job->snapshot, &job->cancelled,
                                                        &job->scratch, &job->error);
}

/* False for want of memory or descriptors. */
static bool read_from_copy(struct job *job) {
    if (!job->snapshot || (!job->sequence && job->scratch.fd < 0)) return true;
    int fd = job->sequence
                 ? file_open_regular(job->directory, base_name(job->sequence).text, O_NOFOLLOW, &job->error)
                 : fcntl(job->scratch.fd, F_DUPFD_CLOEXEC, 0);
    return fd >= 0 && frozen_switch_to_copy(job->snapshot, fd);
}

static void after_separating(struct job *job) {
    struct persistence *persistence = &job->server->persistence;
    persistence->owes_separation = job->succeeded ? !read_from_copy(job) : job->cancelled;
    if (!job->succeeded && !job->cancelled) {
        report_warning(job->server,
                       "The restored snapshot has no copy of its own, and must stay as it is: %s",
                       job->error.text);
        /* If it is too late for that, the keys that have thawed can still be saved. */
        persistence->save_is_urgent |= !presence_of_base(job->server);
    }
    job_finish(job);
}

static void start_separating(struct job *job) {
    if (!job_claim_directory(job)) {
        after_separating(job);
        return;
    }
    struct frozen *in_use = keyspace_backing_file(job->server->keys);
    job->snapshot = in_use ? frozen_retain(in_use) : NULL;
    job->sequence = job->server->persistence.restored.sequence;
    job->snapshot_id = job->server->persistence.restored.snapshot_id;
    job_continue(job, separate, after_separating);
}

struct job *separate_restored(struct server *server, struct error *error) {
    return jobs_add(server, JOB_SEPARATE, start_separating, NULL, error);
}
