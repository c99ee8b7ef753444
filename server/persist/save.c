#include "server/persist/save.h"

#include <inttypes.h>

#include "common/number.h"
#include "server/os/process.h"
#include "server/persist/internal.h"
#include "storage/frozen/builder.h"

bool save_take_instant(struct save *save) {
    if (!job_freeze(&save->job)) return false;
    save->instant_ms = save->job.persistence->keys->now_ms;
    return true;
}

bool save_write(struct save *save) {
    struct job *job = &save->job;
    struct random random = random_from_system();
    struct builder_options options = {.directory = job->directory,
                                      .random = &random,
                                      .id = save->snapshot_id,
                                      .instant_ms = save->instant_ms,
                                      .hides_keys = true,
                                      .log_sequence = save->log_sequence,
                                      .cancelled = freeze_cancelled_flag(job->freeze)};
    struct builder *builder = builder_create(&options, &job->error);
    bool written = builder && freeze_read(job->freeze, job->directory, builder_sink(builder), &job->error) &&
                   builder_finish(builder, save->file.text, &job->error);
    if (written) {
        save->keys = builder_summary(builder).keys;
        save->bytes = builder_summary(builder).file_size;
    }
    builder_destroy(builder);
    process_trim_allocator();
    return written;
}

void save_report(struct save *save, bool succeeded) {
    struct job *job = &save->job;
    const struct settings *settings = job->persistence->settings;
    if (succeeded) {
        int64_t took_ms = (persistence_now_us(job->persistence) - job->started_us) / 1000;
        report_notice(settings, "Saved %s: %s, %" PRIu64 " bytes, in %" PRId64 " ms", save->file.text,
                      quantity(save->keys, "key").text, save->bytes, took_ms);
    } else {
        error_set(&job->error, 0, "cannot save %s: %s", save->file.text, job->error.text);
        if (!job->cancelled) report_warning(settings, "Firn %s", job->error.text);
    }
}

/* The job for a snapshot that recovery does not depend on. */

static struct save *save_of(struct job *job) {
    return CONTAINER_OF(job, struct save, job);
}

static bool write_named(struct job *job) {
    return save_write(save_of(job));
}

static void finish_named(struct job *job, bool succeeded) {
    save_report(save_of(job), succeeded);
    job_finish(job, succeeded);
}

static void start_named(struct job *job) {
    if (job_claim_directory(job) && save_take_instant(save_of(job)))
        job_continue(job, write_named, finish_named);
    else
        finish_named(job, false);
}

bool persistence_save(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                      struct error *error) {
    static const struct job_type type = {JOB_SAVE, sizeof(struct save), start_named};
    if (strcmp(file.text, DUMP_FILE) == 0)
        return persistence_checkpoint(persistence, CHECKPOINT_PLAIN, waiter, error);
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (job) save_of(job)->file = file;
    return job != NULL;
}
