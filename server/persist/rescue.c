/* The job that keeps what a full sync is about to replace. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/clock.h"
#include "server/persist/internal.h"
#include "server/persist/save.h"
#include "storage/checksum.h"
#include "storage/frozen/frozen.h"

#define PREFIX "before-sync-"
/* The date, the time and the millisecond, so that names sort. */
#define DIGITS_OF_NAME "00000000-000000-000"

struct rescue {
    struct save save;
    size_t most_kept;
    struct file_name last_removed;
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

struct found {
    struct file_name name;
    off_t size;
};

/* The newest is not among them, whatever the clock has done. */
struct others {
    const struct rescue *rescue;
    size_t count;
    struct found oldest, smallest;
};

static bool is_older(const struct found *one, const struct found *other) {
    return strcmp(one->name.text, other->name.text) < 0;
}

static bool has_same_state(const struct save *save, const char *name) {
    struct frozen_header header;
    struct error ignored;
    int fd = file_open_regular(save->job.directory, name, O_NOFOLLOW, &ignored);
    if (fd < 0) return false;
    bool is_same = frozen_read_header(fd, name, &header, &ignored) && header.id == save->snapshot_id;
    close(fd);
    return is_same;
}

/* A replica that keeps restarting during its full sync saves the same state each time, and those copies must
 * not push out other states. */
static void remove_if_repeated(void *context, const char *name) {
    const struct save *save = context;
    if (is_rescue(name) && strcmp(name, save->file.text) != 0 && has_same_state(save, name))
        unlinkat(save->job.directory, name, 0);
}

static void note_other(void *context, const char *name) {
    struct others *others = context;
    const struct save *save = &others->rescue->save;
    struct stat status;
    if (!is_rescue(name) || strcmp(name, save->file.text) == 0) return;
    if (fstatat(save->job.directory, name, &status, AT_SYMLINK_NOFOLLOW) != 0) return;
    struct found found = {.size = status.st_size};
    memcpy(found.name.text, name, strlen(name) + 1);
    if (others->count++ == 0) others->oldest = others->smallest = found;
    if (is_older(&found, &others->oldest)) others->oldest = found;
    if (found.size < others->smallest.size ||
        (found.size == others->smallest.size && is_older(&found, &others->smallest)))
        others->smallest = found;
}

/* One that is far smaller goes before the oldest. A primary that keeps coming back empty would otherwise push
 * out the one that matters. */
static bool remove_one_too_many(struct rescue *rescue) {
    struct others others = {rescue};
    struct error ignored; /* the next rescue tries again */
    int directory = rescue->save.job.directory;
    if (!file_list(directory, note_other, &others, &ignored) || others.count < rescue->most_kept)
        return false;
    const struct found *doomed =
        others.smallest.size < others.oldest.size / 4 ? &others.smallest : &others.oldest;
    if (unlinkat(directory, doomed->name.text, 0) != 0) return false;
    rescue->last_removed = doomed->name;
    return true;
}

static bool write_and_prune(struct job *job) {
    struct save *save = &rescue_of(job)->save;
    struct error ignored;
    if (!save_write(save)) return false;
    file_list(job->directory, remove_if_repeated, save, &ignored);
    while (remove_one_too_many(rescue_of(job))) {
    }
    return true;
}

static void finish(struct job *job, bool succeeded) {
    const struct settings *settings = job->persistence->settings;
    struct rescue *rescue = rescue_of(job);
    const char *file = rescue->save.file.text;
    int length = (int)(strlen(file) - strlen(SNAPSHOT_SUFFIX));
    save_report(&rescue->save, succeeded);
    if (succeeded)
        report_warning(
            settings,
            "The primary lacks writes that this server has, so its data is kept as %s. To read it, "
            "SNAPSHOT USE %.*s. To bring it back, put that file in the primary's data directory, and "
            "there run SNAPSHOT RESTORE %.*s",
            file, length, file, length, file);
    if (rescue->last_removed.text[0])
        report_warning(settings, "Removed %s, to keep within replica-rescue-snapshots",
                       rescue->last_removed.text);
    job_finish(job, succeeded);
}

/* Equal positions mean equal data, and so get equal IDs. Zero for data that is at none. */
static uint64_t id_of_state(const struct lineage *lineage) {
    if (!lineage_exists(lineage) || lineage_is_spoiled(lineage)) return 0;
    struct position position = lineage_shared_position(lineage);
    return checksum(position.history.bytes, HISTORY_BYTES, position.offset);
}

static void start(struct job *job) {
    struct rescue *rescue = rescue_of(job);
    rescue->save.file = name_for(wall_ms());
    rescue->save.snapshot_id = id_of_state(history_lineage(job->persistence));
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
