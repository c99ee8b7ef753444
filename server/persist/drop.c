/* The job that removes a snapshot. */
#include <unistd.h>

#include "server/persist/internal.h"

struct drop {
    struct job job;
    struct file_name file;
};

static struct drop *drop_of(struct job *job) {
    return CONTAINER_OF(job, struct drop, job);
}

static bool remove_file(struct job *job) {
    const char *name = drop_of(job)->file.text;
    if (unlinkat(job->directory, name, 0) == 0) return file_sync_directory(job->directory, &job->error);
    return errno == ENOENT ? catalog_explain_missing(name, &job->error)
                           : fail_errno(&job->error, "cannot remove %s", name);
}

static bool recovery_may_need_dump(const struct persistence *persistence) {
    if (persistence->manifest.restored.sequence) return false;
    /* A checkpoint that failed at its very end has published one all the same. */
    return persistence->manifest.dump_id || persistence->schedule.last_failed;
}

static bool may_drop(struct job *job) {
    if (!job_claim_directory(job)) return false;
    if (strcmp(drop_of(job)->file.text, DUMP_FILE) != 0) return true;
    if (recovery_may_need_dump(job->persistence))
        return fail(&job->error, "snapshot 'dump' is what a restart recovers from, and cannot be dropped");
    manifest_forget_dump(&job->persistence->manifest);
    return true;
}

static void start(struct job *job) {
    if (may_drop(job))
        job_continue(job, remove_file, job_finish);
    else
        job_finish(job, false);
}

bool persistence_drop(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                      struct error *error) {
    static const struct job_type type = {JOB_DROP, sizeof(struct drop), start};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (job) drop_of(job)->file = file;
    return job != NULL;
}
