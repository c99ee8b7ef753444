#include "server/persist/presence.h"

#include <fcntl.h>
#include <unistd.h>

#include "server/persist/internal.h"
#include "server/persist/separate.h"

enum { REVIEW_INTERVAL_US = 1000000 };

/* A routine review must not stall the clients. It checks all else, and leaves a header that is not cached to
 * the next review. Whoever overwrites a file leaves its header cached, so that seldom delays a warning. */
enum headers { READ_ALL_HEADERS, READ_CACHED_HEADERS };

static bool puts_off_header(enum headers headers, int fd) {
    if (headers == READ_ALL_HEADERS || !file_is_cold_at(fd, 0)) return false;
    file_ask_for(fd, (struct extent){0, 1});
    return true;
}

static bool is_same_file(const struct stat *status, int fd) {
    struct stat held;
    return fstat(fd, &held) == 0 && held.st_dev == status->st_dev && held.st_ino == status->st_ino;
}

/* One that leads nowhere counts too, since systemd and Docker make the directory again, empty. */
static bool path_has_changed(const struct location *location) {
    struct stat status;
    if (location->awaits_folder) return false;
    if (stat(location->path, &status) != 0) return errno == ENOENT;
    return !is_same_file(&status, location->directory);
}

static bool base_is_in_directory(const struct persistence *persistence) {
    const struct manifest *manifest = &persistence->manifest;
    uint64_t id;
    struct error ignored;
    return directory_snapshot_id(persistence->location.directory, manifest_base_name(manifest).text, &id,
                                 &ignored) &&
           id == manifest_base_id(manifest);
}

bool presence_of_base(const struct persistence *persistence) {
    return !path_has_changed(&persistence->location) && base_is_in_directory(persistence);
}

static bool has_gone(int directory, struct file_name name, struct stat *status) {
    return fstatat(directory, name.text, status, 0) != 0 && errno == ENOENT;
}

/* Whether a segment is missing, or has been replaced or cut. If so, *name is it or an earlier one. */
static bool find_lost_segment(const struct persistence *persistence, enum headers headers,
                              struct file_name *name) {
    const struct log_writer *last = commit_segment(persistence->commit);
    int directory = persistence->location.directory;
    uint64_t first_sequence = persistence->manifest.first_sequence, earlier_bytes = 0;
    struct stat status = {0};
    for (uint64_t sequence = first_sequence; sequence < last->header.sequence; sequence++) {
        *name = segment_name(sequence);
        if (has_gone(directory, *name, &status)) return true;
        earlier_bytes += (uint64_t)status.st_size;
    }
    *name = segment_name(first_sequence);
    if (earlier_bytes < commit_status(persistence->commit).earlier_bytes) return true;
    *name = segment_name(last->header.sequence);
    if (has_gone(directory, *name, &status) || !is_same_file(&status, last->fd)) return true;
    if (!log_has_its_length(last)) return true;
    return !puts_off_header(headers, last->fd) && !log_has_its_header(last);
}

bool presence_of_log(const struct persistence *persistence) {
    struct file_name name;
    return !find_lost_segment(persistence, READ_ALL_HEADERS, &name);
}

static void follow_path(struct persistence *persistence) {
    struct location *location = &persistence->location;
    struct error error;
    if (!location_follow_path(location, &error)) {
        if (!persistence->presence.reported_lost_path)
            report_warning(persistence->settings,
                           "The data directory %s has been moved or replaced, and Firn cannot follow: %s",
                           location->path, error.text);
        persistence->presence.reported_lost_path = true;
        return;
    }
    report_warning(persistence->settings, "The data directory %s has been replaced. Using the new one",
                   location->path);
    persistence->presence.reported_lost_path = false;
    separation_withdraw(persistence);
    schedule_make_urgent(&persistence->schedule);
    schedule_retry_at_once(&persistence->schedule);
}

static bool puts_off_base(const struct persistence *persistence, enum headers headers) {
    struct error ignored;
    struct file_name name = manifest_base_name(&persistence->manifest);
    int fd = file_open_regular(persistence->location.directory, name.text, 0, &ignored);
    if (fd < 0) return false;
    bool is_put_off = puts_off_header(headers, fd);
    close(fd);
    return is_put_off;
}

/* One that has been replaced is not saved over, since whoever did that may be about to restore it. */
static void review_base(struct persistence *persistence) {
    struct file_name name = manifest_base_name(&persistence->manifest);
    struct stat status;
    bool was_reported = persistence->presence.reported_replaced_base;
    persistence->presence.reported_replaced_base = false;
    if (persistence->schedule.is_urgent || base_is_in_directory(persistence)) return;
    if (has_gone(persistence->location.directory, name, &status)) {
        report_warning(persistence->settings,
                       "%s has been removed, and a restart would need it. Taking a snapshot", name.text);
        schedule_make_urgent(&persistence->schedule);
        return;
    }
    persistence->presence.reported_replaced_base = true;
    if (!was_reported)
        report_warning(
            persistence->settings,
            "%s is not the one that Firn saved, and a crash now would lose data. SAVE, or restore it",
            name.text);
}

static void review(struct persistence *persistence, enum headers headers) {
    struct file_name name;
    if (path_has_changed(&persistence->location)) follow_path(persistence);
    if (commit_log_state(persistence->commit) == LOG_ON && find_lost_segment(persistence, headers, &name)) {
        struct error cause;
        error_set(&cause, 0, "%s has been removed or changed", name.text);
        commit_fail(persistence->commit, &cause);
    } else if (settings_store_data(persistence->settings) && !persistence->schedule.last_failed) {
        if (!puts_off_base(persistence, headers)) review_base(persistence);
    }
}

void presence_review(struct persistence *persistence) {
    review(persistence, READ_ALL_HEADERS);
}

void presence_review_if_due(struct persistence *persistence) {
    int64_t now_us = persistence_now_us(persistence);
    if (now_us - persistence->presence.reviewed_us < REVIEW_INTERVAL_US) return;
    persistence->presence.reviewed_us = now_us;
    review(persistence, READ_CACHED_HEADERS);
}
