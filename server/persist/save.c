#include "server/persist/save.h"

#include <inttypes.h>

#include "common/number.h"
#include "server/os/process.h"
#include "server/persist/internal.h"
#include "storage/frozen/builder.h"

static bool take_instant(struct save *save, enum expired_keys expired) {
    if (!job_freeze(&save->job, expired)) return false;
    save->instant_ms = save->job.persistence->keys->now_ms;
    return true;
}

bool save_take_instant(struct save *save) {
    return take_instant(save, EXPIRED_KEYS_LEFT_OUT);
}

/* The header has no room to say that a copy is incomplete, so such a one's position is left to the log. */
bool save_take_position(struct save *save) {
    const struct lineage *lineage = history_lineage(save->job.persistence);
    if (lineage_is_whole(lineage)) save->position = lineage_shared_position(lineage);
    return take_instant(save, lineage_exists(lineage) ? EXPIRED_KEYS_KEPT : EXPIRED_KEYS_LEFT_OUT);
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
                                      .position = save->position,
                                      .cancelled = freeze_cancelled_flag(job->freeze)};
    struct builder *builder = builder_create(&options, &job->error);
    bool written = builder && freeze_read(job->freeze, job->directory, builder_sink(builder), &job->error) &&
                   builder_finish(builder, save->nameless ? NULL : save->file.text, &job->error);
    if (written) {
        save->keys = builder_summary(builder).keys;
        save->bytes = builder_summary(builder).file_size;
    }
    if (written && save->nameless) {
        *save->nameless = builder_take_draft(builder);
        draft_drop_name(save->nameless);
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

static bool write_snapshot(struct job *job) {
    return save_write(save_of(job));
}

static void finish_named(struct job *job, bool succeeded) {
    save_report(save_of(job), succeeded);
    job_finish(job, succeeded);
}

static void start_named(struct job *job) {
    if (job_claim_directory(job) && save_take_instant(save_of(job)))
        job_continue(job, write_snapshot, finish_named);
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

/* The job for one that is only sent to replicas. */

struct nameless_save {
    struct save save;
    struct draft file;
};

static struct nameless_save *nameless_of(struct job *job) {
    return CONTAINER_OF(job, struct nameless_save, save.job);
}

static void finish_nameless(struct job *job, bool is_written) {
    save_report(save_of(job), is_written);
    job_finish(job, is_written && job_hand_over_file(job, &nameless_of(job)->file, save_of(job)->bytes));
}

static void start_nameless(struct job *job) {
    if (save_take_position(save_of(job)))
        job_continue(job, write_snapshot, finish_nameless);
    else
        finish_nameless(job, false);
}

static void release_nameless(struct job *job) {
    closer_close_draft(job->persistence->closer, &nameless_of(job)->file);
}

bool history_take_snapshot(struct persistence *persistence, struct waiter *waiter, struct error *error) {
    static const struct job_type type = {JOB_SAVE, sizeof(struct nameless_save), start_nameless,
                                         release_nameless};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (!job) return false;
    nameless_of(job)->file.fd = -1;
    save_of(job)->nameless = &nameless_of(job)->file;
    save_of(job)->file = (struct file_name){"a snapshot for replicas"};
    return true;
}
