#include "server/persist/presence.h"

#include <fcntl.h>

#include "server/server.h"

static bool is_same_file(const struct stat *status, int fd) {
    struct stat held;
    return fstat(fd, &held) == 0 && held.st_dev == status->st_dev && held.st_ino == status->st_ino;
}

/* One that leads nowhere counts too, since systemd and Docker make the directory again, empty. */
static bool path_has_changed(const struct persistence *persistence) {
    struct stat status;
    if (persistence->location.awaits_folder) return false;
    if (stat(persistence->location.path, &status) != 0) return errno == ENOENT;
    return !is_same_file(&status, persistence->directory);
}

static struct file_name base_file_name(const struct persistence *persistence) {
    uint64_t sequence = persistence->restored.sequence;
    return sequence ? base_name(sequence) : (struct file_name){DUMP_FILE};
}

/* 0 when recovery would start from no data. */
static uint64_t base_id(const struct persistence *persistence) {
    return persistence->restored.sequence ? persistence->restored.snapshot_id : persistence->dump_id;
}

static bool base_is_in_directory(const struct persistence *persistence) {
    uint64_t id;
    struct error ignored;
    return directory_snapshot_id(persistence->directory, base_file_name(persistence).text, &id, &ignored) &&
           id == base_id(persistence);
}

bool presence_of_base(const struct server *server) {
    return !path_has_changed(&server->persistence) && base_is_in_directory(&server->persistence);
}

static bool has_gone(int directory, struct file_name name, struct stat *status) {
    return fstatat(directory, name.text, status, 0) != 0 && errno == ENOENT;
}

/* Whether a segment is missing, or has been replaced or cut. If so, *name is it or an earlier one. */
static bool find_lost_segment(const struct persistence *persistence, struct file_name *name) {
    const struct journal *journal = &persistence->journal;
    struct stat status = {0};
    uint64_t earlier_bytes = 0;
    for (uint64_t sequence = persistence->first_sequence; sequence < journal->log.header.sequence;
         sequence++) {
        *name = segment_name(sequence);
        if (has_gone(persistence->directory, *name, &status)) return true;
        earlier_bytes += (uint64_t)status.st_size;
    }
    *name = segment_name(persistence->first_sequence);
    if (earlier_bytes < journal->earlier_bytes) return true;
    *name = segment_name(journal->log.header.sequence);
    return has_gone(persistence->directory, *name, &status) || !is_same_file(&status, journal->log.fd) ||
           !log_is_intact(&journal->log);
}

bool presence_of_log(const struct server *server) {
    struct file_name name;
    return !find_lost_segment(&server->persistence, &name);
}

static void follow_path(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct location *location = &persistence->location;
    struct error error;
    if (!location_follow_path(server, &error)) {
        if (!location->is_astray)
            report_warning(server,
                           "The data directory %s has been moved or replaced, and Firn cannot follow: %s",
                           location->path, error.text);
        location->is_astray = true;
        return;
    }
    report_warning(server, "The data directory %s has been replaced. Using the new one", location->path);
    location->is_astray = persistence->owes_separation = false;
    persistence->save_is_urgent = true;
    persistence->unfinished_id = 0;
    persistence->retry_at_us = 0;
}

/* One that has been replaced is not saved over, since whoever did that may be about to restore it. */
static void review_base(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct file_name name = base_file_name(persistence);
    struct stat status;
    bool was_replaced = persistence->base_is_replaced;
    persistence->base_is_replaced = false;
    if (persistence->save_is_urgent || base_is_in_directory(persistence)) return;
    if (has_gone(persistence->directory, name, &status)) {
        report_warning(server, "%s has been removed, and a restart would need it. Taking a snapshot",
                       name.text);
        persistence->save_is_urgent = true;
        return;
    }
    persistence->base_is_replaced = true;
    if (!was_replaced)
        report_warning(
            server, "%s is not the one that Firn saved, and a crash now would lose data. SAVE, or restore it",
            name.text);
}

void presence_review(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct file_name name;
    if (path_has_changed(persistence)) follow_path(server);
    if (persistence_log_is_whole(persistence) && find_lost_segment(persistence, &name)) {
        struct error cause;
        error_set(&cause, 0, "%s has been removed or changed", name.text);
        journal_break(server, &cause);
    } else if (settings_store_data(&server->settings) && !persistence->last_save_failed) {
        review_base(server);
    }
}
