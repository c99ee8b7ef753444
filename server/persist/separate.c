#include "server/persist/separate.h"

#include <fcntl.h>

#include "server/persist/internal.h"
#include "server/persist/presence.h"
#include "storage/log/base_file.h"

struct separation {
    struct job job;
    struct restored base;  /* its sequence is 0 if a checkpoint has since removed it */
    struct frozen *in_use; /* the file that keys are still read from, or NULL */
    struct draft unnamed;  /* the copy, for one that has been removed */
};

static struct separation *separation_of(struct job *job) {
    return CONTAINER_OF(job, struct separation, job);
}

static bool copy(struct job *job) {
    struct separation *separation = separation_of(job);
    if (separation->base.sequence)
        return base_file_separate(job->directory, separation->base.sequence, separation->base.snapshot_id,
                                  &job->cancelled, &job->error);
    if (!separation->in_use) return true;
    return base_file_separate_unnamed(job->directory, separation->in_use, &job->cancelled,
                                      &separation->unnamed, &job->error);
}

/* False for want of memory or descriptors. */
static bool read_from_copy(struct separation *separation) {
    struct job *job = &separation->job;
    int fd;
    if (!separation->in_use) return true;
    if (separation->base.sequence)
        fd = file_open_regular(job->directory, base_name(separation->base.sequence).text, O_NOFOLLOW,
                               &job->error);
    else if (separation->unnamed.fd >= 0)
        fd = fcntl(separation->unnamed.fd, F_DUPFD_CLOEXEC, 0);
    else
        return true; /* it had no other name any more */
    return fd >= 0 && frozen_switch_to_copy(separation->in_use, fd);
}

static void give_up(struct job *job) {
    struct persistence *persistence = job->persistence;
    persistence->needs_separation = false;
    report_warning(persistence->settings,
                   "The restored snapshot has no copy of its own, and must stay as it is: %s",
                   job->error.text);
    /* If it is too late for that, the keys that have thawed can still be saved. */
    if (!presence_of_base(persistence)) schedule_make_urgent(&persistence->schedule);
}

static void finish(struct job *job, bool is_copied) {
    if (is_copied && read_from_copy(separation_of(job))) job->persistence->needs_separation = false;
    if (!is_copied && !job->cancelled) give_up(job);
    job_finish(job, is_copied);
}

static void start(struct job *job) {
    struct separation *separation = separation_of(job);
    if (!job_claim_directory(job)) {
        finish(job, false);
        return;
    }
    struct frozen *in_use = keyspace_backing_file(job->persistence->keys);
    separation->in_use = in_use ? frozen_retain(in_use) : NULL;
    separation->base = job->persistence->manifest.restored;
    job_continue(job, copy, finish);
}

static void release(struct job *job) {
    frozen_release(separation_of(job)->in_use);
    draft_close(&separation_of(job)->unnamed);
}

void separation_request(struct persistence *persistence) {
    persistence->needs_separation = true;
}

void separation_withdraw(struct persistence *persistence) {
    persistence->needs_separation = false;
}

void separation_queue_if_needed(struct persistence *persistence) {
    static const struct job_type type = {JOB_SEPARATE, sizeof(struct separation), start, release};
    struct error ignored; /* the next tick tries again */
    if (!persistence->needs_separation || persistence->jobs.queued_count > 0) return;
    struct job *job = jobs_add(persistence, &type, NULL, &ignored);
    if (job) separation_of(job)->unnamed.fd = -1;
}
