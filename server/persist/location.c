#include "server/persist/location.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/observe/report.h"

#define USUAL_OWNER "dump.rdb"

enum { OWNER_WAIT_STEP_US = 10000, OWNER_WAIT_STEPS = 30 };

/* CONFIG GET reports dump.fks, so that may come back in a configuration. It means the data in `dir`, whoever
 * stored it. */
static bool takes_any_data(const struct settings *settings) {
    return strcmp(settings->dbfilename, DUMP_FILE) == 0;
}

/* dbfilename, as one line and one name in a directory. */
static struct lock_owner own_name(const struct settings *settings) {
    struct lock_owner name;
    bool is_usual = !settings->dbfilename[0] || takes_any_data(settings);
    snprintf(name.text, sizeof name.text, "%.*s", (int)sizeof name.text - 2,
             is_usual ? USUAL_OWNER : settings->dbfilename);
    for (char *at = name.text; (at = strpbrk(at, "/\n"));) *at = '_';
    return name;
}

static bool is_in_folder(const struct location *location) {
    return strcmp(location->path, location->settings->dir) != 0;
}

static bool belongs_to_another(const struct location *location) {
    if (is_in_folder(location) || takes_any_data(location->settings)) return false;
    struct lock_owner owner = lock_read_owner(location->directory);
    return owner.text[0] && strcmp(owner.text, own_name(location->settings).text) != 0;
}

/* Points the path at this server's own folder, if it has or needs one. */
static bool choose_path(struct location *location, struct error *error) {
    const struct settings *settings = location->settings;
    if (is_in_folder(location) || takes_any_data(settings)) return true;
    char folder[PATH_MAX];
    bool fits = snprintf(folder, PATH_MAX, "%s/%s.firn", settings->dir, own_name(settings).text) < PATH_MAX;
    if (!belongs_to_another(location) && (!fits || access(folder, F_OK) != 0)) return true;
    if (!fits) return fail(error, "the path of the data directory is too long");
    memcpy(location->path, folder, sizeof folder);
    location->awaits_folder = true;
    return true;
}

static bool make_folder(const struct location *location, struct error *error) {
    const char *path = location->path;
    if (mkdir(path, 0700) != 0) return errno == EEXIST || fail_errno(error, "cannot make %s", path);
    int parent = directory_open(location->settings->dir, error);
    if (parent < 0) return false;
    bool synced = file_sync_directory(parent, error);
    close(parent);
    return synced;
}

/* The new directory takes the old one's descriptor, whose number a job may already have copied. */
static bool enter_path(struct location *location, bool must_be_free, struct error *error) {
    if (is_in_folder(location) && !make_folder(location, error)) return false;
    int directory = directory_open(location->path, error);
    if (directory < 0) return false;
    bool entered =
        !must_be_free || !directory_survey(directory).has_data || fail(error, "it holds other data");
    if (entered) {
        lock_release(&location->lock, location->directory);
        entered = dup3(directory, location->directory, O_CLOEXEC) >= 0 ||
                  fail_errno(error, "cannot enter %s", location->path);
    }
    close(directory);
    if (!entered) return false;
    location->moves++;
    location->awaits_folder = false;
    location->known = (struct survey){0};
    return true;
}

bool location_follow_path(struct location *location, struct error *error) {
    if (!enter_path(location, true, error)) return false;
    if (chdir(location->settings->dir) != 0) /* for relative paths, such as logfile's */
        report_warning(location->settings, "Cannot enter %s: %s", location->settings->dir, strerror(errno));
    return true;
}

static enum lock_result take_lock(struct location *location, struct error *error) {
    if (!choose_path(location, error)) return LOCK_FAILED;
    if (location->awaits_folder && !enter_path(location, false, error)) return LOCK_FAILED;
    enum lock_result result = lock_take(&location->lock, location->directory, location->path, error);
    if (result != LOCK_TAKEN) return result;
    if (belongs_to_another(location)) { /* since the path was chosen */
        lock_release(&location->lock, location->directory);
        return take_lock(location, error);
    }
    if (!lock_read_owner(location->directory).text[0])
        lock_record_owner(&location->lock, own_name(location->settings).text);
    return LOCK_TAKEN;
}

/* Of two servers that start together, the one with the lock needs a moment to record its name. */
static bool take_lock_at_start(struct location *location, struct error *error) {
    enum lock_result result = take_lock(location, error);
    for (int step = 0; result == LOCK_IN_USE && step < OWNER_WAIT_STEPS; step++) {
        usleep(OWNER_WAIT_STEP_US);
        result = take_lock(location, error);
    }
    return result == LOCK_TAKEN;
}

/* A first start under another dbfilename may be a second server, or the same one renamed. */
static void report_other_data(struct location *location, const struct lock_owner *owner, bool dir_has_data) {
    const char *dir = location->settings->dir;
    struct lock_owner name = own_name(location->settings);
    if (!dir_has_data) return;
    if (!is_in_folder(location)) {
        if (!owner->text[0])
            report(location->settings, strcmp(name.text, USUAL_OWNER) == 0 ? LEVEL_NOTICE : LEVEL_WARNING,
                   "The data in %s has no recorded dbfilename, and is taken to be that of %s", dir,
                   name.text);
    } else if (location->awaits_folder || !directory_survey(location->directory).has_data) {
        report_warning(
            location->settings,
            "%s holds the data of another dbfilename, so this server's go in %s. To take that data "
            "over, stop this server, and remove %s and %s/" LOCK_FILE,
            dir, location->path, location->path, dir);
    }
}

void location_init(struct location *location, const struct settings *settings) {
    *location = (struct location){.settings = settings, .directory = -1};
}

bool location_open(struct location *location, struct error *error) {
    memcpy(location->path, location->settings->dir, sizeof location->path);
    location->directory = directory_open(location->path, error);
    if (location->directory < 0) return false;
    bool dir_has_data = directory_survey(location->directory).has_data;
    struct lock_owner owner = lock_read_owner(location->directory);
    if (settings_store_data(location->settings)) {
        if (!take_lock_at_start(location, error)) return false;
    } else {
        if (!choose_path(location, error)) return false;
        bool has_folder = location->awaits_folder && access(location->path, F_OK) == 0;
        if (has_folder && !enter_path(location, false, error)) return false;
    }
    report_other_data(location, &owner, dir_has_data);
    return true;
}

enum recovery_access location_access_for_recovery(struct location *location) {
    struct error ignored;
    if (location->lock.is_held) return RECOVERY_WRITES;
    if (location->awaits_folder) return RECOVERY_FINDS_NOTHING;
    struct survey found = directory_survey(location->directory);
    if (!found.last_segment) return RECOVERY_ONLY_READS;
    enum lock_result result = lock_take(&location->lock, location->directory, location->path, &ignored);
    if (result == LOCK_IN_USE) return RECOVERY_BESIDE_WRITER;
    location->known = found;
    return result == LOCK_TAKEN ? RECOVERY_WRITES : RECOVERY_ONLY_READS;
}

/* A save replaces the log. As in Redis it may replace another server's snapshot, but not its logged writes.
 */
bool location_claim(struct location *location, struct error *error) {
    if (location->lock.is_held) return true;
    if (take_lock(location, error) != LOCK_TAKEN) return false;
    struct survey found = directory_survey(location->directory), known = location->known;
    if (!found.last_segment ||
        (found.last_segment == known.last_segment && found.log_bytes == known.log_bytes))
        return true;
    lock_release(&location->lock, location->directory);
    return fail(error,
                "%s holds a log that another firn-server wrote and this one has not read. To write over "
                "that data, move the firn-* files away",
                location->path);
}

void location_release(struct location *location) {
    if (!location->lock.is_held) return;
    location->known = directory_survey(location->directory);
    lock_release(&location->lock, location->directory);
}

void location_deinit(struct location *location) {
    if (location->directory < 0) return;
    lock_release(&location->lock, location->directory);
    close(location->directory);
}
