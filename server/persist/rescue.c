/* The job that keeps what a full sync is about to replace. */
#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"
#include "server/persist/internal.h"
#include "server/persist/save.h"

#define PREFIX "before-sync-"
/* The date, the time and the millisecond, so that names sort. */
#define DIGITS_OF_NAME "00000000-000000-000"

struct rescue {
    struct save save;
    size_t most_kept;
};

static struct rescue *rescue_of(struct job *job) {
    return CONTAINER_OF(job, struct rescue, save.job);
}

static struct file_name name_for(int64_t now_ms) {
    struct file_name name;
    struct tm utc = {0};
    char time[sizeof DIGITS_OF_NAME];
    gmtime_r(&(time_t){now_ms / 1000}, &utc);
    strftime(time, sizeof time, "%Y%m%d-%H%M%S", &utc);
    snprintf(name.text, sizeof name.text, PREFIX "%s-%03d" SNAPSHOT_SUFFIX, time, (int)(now_ms % 1000));
    return name;
}

/* An operator who renames one, or adds to its name, keeps it. */
static bool is_rescue(const char *name) {
    struct slice whole = slice_of(name);
    return whole.length == strlen(PREFIX DIGITS_OF_NAME SNAPSHOT_SUFFIX) &&
           slice_starts_with(whole, SLICE(PREFIX)) && slice_ends_with(whole, SLICE(SNAPSHOT_SUFFIX)) &&
           strspn(name + strlen(PREFIX), "0123456789-") == strlen(DIGITS_OF_NAME);
}

struct others {
    const char *newest; /* which is not among them, whatever the clock has done */
    size_t count;
    struct file_name oldest;
};

static void count_other(void *context, const char *name) {
    struct others *others = context;
    if (!is_rescue(name) || strcmp(name, others->newest) == 0) return;
    if (others->count++ == 0 || strcmp(name, others->oldest.text) < 0)
        memcpy(others->oldest.text, name, strlen(name) + 1);
}

static bool remove_one_too_many(const struct rescue *rescue) {
    struct others others = {.newest = rescue->save.file.text};
    struct error ignored; /* the next rescue tries again */
    int directory = rescue->save.job.directory;
    if (!file_list(directory, count_other, &others, &ignored) || others.count < rescue->most_kept)
        return false;
    return unlinkat(directory, others.oldest.text, 0) == 0;
}

static bool write_and_prune(struct job *job) {
    if (!save_write(&rescue_of(job)->save)) return false;
    while (remove_one_too_many(rescue_of(job))) {
    }
    return true;
}

static void finish(struct job *job, bool succeeded) {
    struct save *save = &rescue_of(job)->save;
    int length = (int)(strlen(save->file.text) - strlen(SNAPSHOT_SUFFIX));
    save_report(save, succeeded);
    if (succeeded)
        report_warning(
            job->persistence->settings,
            "The primary lacks writes that this server has, so its data is kept as %s. To read it, "
            "SNAPSHOT USE %.*s. To go back to it, REPLICAOF NO ONE and then SNAPSHOT RESTORE %.*s",
            save->file.text, length, save->file.text, length, save->file.text);
    job_finish(job, succeeded);
}

static void start(struct job *job) {
    struct rescue *rescue = rescue_of(job);
    rescue->save.file = name_for(wall_ms());
    rescue->most_kept = (size_t)MAX(job->persistence->settings->replica_rescue_snapshots, 1);
    if (job_claim_directory(job) && save_take_instant(&rescue->save))
        job_continue(job, write_and_prune, finish);
    else
        finish(job, false);
}

bool history_rescue(struct persistence *persistence, struct waiter *waiter, struct error *error) {
    static const struct job_type type = {JOB_SAVE, sizeof(struct rescue), start};
    return jobs_add(persistence, &type, waiter, error) != NULL;
}
