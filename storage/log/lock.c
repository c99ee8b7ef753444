#include "storage/log/lock.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

/* A full disk is no reason to stay down, since reads can still be served. */
static bool disk_is_full(void) {
    return errno == ENOSPC || errno == EDQUOT;
}

/* Permissions do not tell: root has them all, and a file system may be read-only. */
static bool is_writable(int directory) {
    struct draft probe;
    struct error ignored;
    if (!draft_open(&probe, directory, &ignored)) return disk_is_full();
    draft_close(&probe);
    return true;
}

static enum lock_result lock_both(struct directory_lock *lock, int directory, const char *path,
                                  struct error *error) {
    if (file_is_locked_by_another(directory)) return LOCK_IN_USE;
    if (!is_writable(directory)) {
        error_set(error, errno, "cannot write to the data directory %s", path);
        return LOCK_FAILED;
    }
    lock->fd = openat(directory, LOCK_FILE, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (lock->fd >= 0) return file_is_locked_by_another(lock->fd) ? LOCK_IN_USE : LOCK_TAKEN;
    if (disk_is_full()) return LOCK_TAKEN; /* that of the directory must do */
    error_set(error, errno, "cannot open %s/" LOCK_FILE ", which this user must be able to write", path);
    return LOCK_FAILED;
}

enum lock_result lock_take(struct directory_lock *lock, int directory, const char *path,
                           struct error *error) {
    *lock = (struct directory_lock){.is_held = true, .fd = -1};
    enum lock_result result = lock_both(lock, directory, path, error);
    if (result == LOCK_IN_USE)
        error_set(error, 0, "the data directory %s is in use by another firn-server", path);
    if (result != LOCK_TAKEN) lock_release(lock, directory);
    return result;
}

void lock_release(struct directory_lock *lock, int directory) {
    if (!lock->is_held) return;
    if (lock->fd >= 0) close(lock->fd);
    flock(directory, LOCK_UN);
    lock->is_held = false;
}

struct lock_owner lock_read_owner(int directory) {
    struct lock_owner owner = {""};
    struct error ignored;
    int fd = file_open_regular(directory, LOCK_FILE, O_NOFOLLOW, &ignored);
    if (fd < 0) return owner;
    ssize_t got = pread(fd, owner.text, sizeof owner.text - 1, 0);
    close(fd);
    /* Without its line end, the name was cut short by a crash. */
    char *end = got > 0 ? memchr(owner.text, '\n', (size_t)got) : NULL;
    *(end ? end : owner.text) = '\0';
    return owner;
}

void lock_record_owner(const struct directory_lock *lock, const char *owner) {
    size_t length = strlen(owner);
    if (lock->fd >= 0 && file_write_at(lock->fd, owner, length, 0) &&
        file_write_at(lock->fd, "\n", 1, length))
        fsync(lock->fd);
}
