#include "server/persist/presence.h"

#include <fcntl.h>
#include <unistd.h>

#include "server/server.h"

static bool is_same_file(const struct stat *status, int fd) {
    struct stat held;
    return fstat(fd, &held) == 0 && held.st_dev == status->st_dev && held.st_ino == status->st_ino;
}

/* A path that leads nowhere is no danger: a start would stop at it, and no one would be misled. */
static bool path_leads_elsewhere(const struct server *server) {
    struct stat status;
    return stat(server->settings.dir, &status) == 0 && !is_same_file(&status, server->persistence.directory);
}

static struct file_name base_file_name(const struct persistence *persistence) {
    uint64_t sequence = persistence->restored.sequence;
    return sequence ? base_name(sequence) : (struct file_name){DUMP_FILE};
}

/* 0 when recovery would start from no data. */
static uint64_t base_id(const struct persistence *persistence) {
    return persistence->restored.sequence ? persistence->restored.snapshot_id : persistence->dump_id;
}

bool presence_of_base(const struct server *server) {
    const struct persistence *persistence = &server->persistence;
    uint64_t id;
    struct error ignored;
    return !path_leads_elsewhere(server) &&
           directory_snapshot_id(persistence->directory, base_file_name(persistence).text, &id, &ignored) &&
           id == base_id(persistence);
}

static bool has_gone(int directory, struct file_name name, struct stat *status) {
    return fstatat(directory, name.text, status, 0) != 0 && errno == ENOENT;
}

/* Sets *name to the first segment that is missing, or to the open one if that has been replaced or cut. */
static bool find_lost_segment(const struct persistence *persistence, struct file_name *name) {
    const struct log_writer *log = &persistence->journal.log;
    struct stat status = {0};
    for (uint64_t sequence = persistence->first_sequence; sequence <= log->header.sequence; sequence++) {
        *name = segment_name(sequence);
        if (has_gone(persistence->directory, *name, &status)) return true;
    }
    return !is_same_file(&status, log->fd) || !log_is_intact(log);
}

bool presence_of_log(const struct server *server) {
    struct file_name name;
    return !find_lost_segment(&server->persistence, &name);
}

static bool holds_no_data(int directory, struct error *error) {
    struct buffer sequences = {0};
    struct stat status;
    bool listed = directory_list_segments(directory, &sequences, error);
    bool is_empty = sequences.length == 0 && has_gone(directory, (struct file_name){DUMP_FILE}, &status);
    buffer_release(&sequences);
    return listed && (is_empty || fail(error, "it holds other data"));
}

static bool enter_new_directory(struct server *server, struct error *error) {
    int directory = directory_open(server->settings.dir, error);
    if (directory < 0) return false;
    /* A job that is starting has borrowed the descriptor, so the new one takes its number. */
    bool entered =
        holds_no_data(directory, error) &&
        ((fchdir(directory) == 0 && dup3(directory, server->persistence.directory, O_CLOEXEC) >= 0) ||
         fail_errno(error, "cannot enter it"));
    close(directory);
    return entered;
}

static void follow_path(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct error error;
    if (!enter_new_directory(server, &error)) {
        if (!persistence->is_astray)
            log_warning(server,
                        "The data directory %s has been replaced, and Firn cannot move into the new one: %s",
                        server->settings.dir, error.text);
        persistence->is_astray = true;
        return;
    }
    log_warning(server, "The data directory %s has been replaced. Using the new one", server->settings.dir);
    persistence->is_astray = persistence->owes_separation = false;
    persistence->save_is_urgent = true;
    persistence->unfinished_id = 0;
    persistence->retry_at_us = 0;
}

void presence_review(struct server *server) {
    struct persistence *persistence = &server->persistence;
    struct file_name name;
    struct stat status;
    struct error cause;
    if (path_leads_elsewhere(server)) follow_path(server);
    if (!persistence_log_is_whole(persistence)) return;
    if (find_lost_segment(persistence, &name)) {
        error_set(&cause, 0, "%s has been removed or changed", name.text);
        journal_break(server, &cause);
        return;
    }
    /* One that has been replaced is left alone: its owner may be about to restore it. */
    name = base_file_name(persistence);
    if (base_id(persistence) && !persistence->save_is_urgent &&
        has_gone(persistence->directory, name, &status)) {
        log_warning(server, "%s has been removed, and a restart would need it. Taking a snapshot", name.text);
        persistence->save_is_urgent = true;
    }
}
