/* The job that removes a snapshot. */
#include <unistd.h>

#include "server/server.h"

static bool remove_file(struct job *job) {
    if (unlinkat(job->directory, job->file.text, 0) == 0)
        return file_sync_directory(job->directory, &job->error);
    return errno == ENOENT ? catalog_explain_missing(job->file.text, &job->error)
                           : fail_errno(&job->error, "cannot remove %s", job->file.text);
}

static void start_drop(struct job *job) {
    struct persistence *persistence = &job->server->persistence;
    bool is_dump = strcmp(job->file.text, DUMP_FILE) == 0;
    if (!job_claim_directory(job)) {
        job_finish(job);
        return;
    }
    if (is_dump && !persistence->restored.sequence &&
        (persistence->dump_id || persistence->last_save_failed)) {
        job->succeeded =
            fail(&job->error, "snapshot 'dump' is what a restart recovers from, and cannot be dropped");
        job_finish(job);
        return;
    }
    if (is_dump) persistence->dump_id = 0;
    job_continue(job, remove_file, job_finish);
}

struct job *drop_snapshot(struct server *server, struct file_name file, struct client *client,
                          struct error *error) {
    struct job *job = jobs_add(server, JOB_DROP, start_drop, client, error);
    if (job) job->file = file;
    return job;
}
