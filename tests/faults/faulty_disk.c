/* Stands between the server and every call that changes a file. The environment says what goes wrong:
 *
 *   FAULT_AT=N, FAULT=fail|kill   the Nth call fails, or the process is killed in it
 *   FAULT_SWITCH=path             while that file exists, the disk is as its text says: "full", "tight",
 *                                 "slow", the name of a call that fails, or "stuck". That holds up the log's
 *                                 syncs, and reads past a file's first megabyte; "stuck ones fail" then fails
 *                                 the syncs
 *   FAULT_DIRECTORY_SYNC=N        a directory's sync fails with this errno value
 *   FAULT_SHADOW=directory        keeps there what a power cut would leave: each file's bytes as of its last
 *                                 sync, under its inode's number, and the names as of the directory's */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "tests/faults/faulty_cache.h"
#include "tests/faults/switch.h"
#include "tests/faults/wrap.h"

static atomic_long calls;
static pthread_mutex_t shadow_lock = PTHREAD_MUTEX_INITIALIZER;

static bool is(const char *text, const char *word) {
    return text && strcmp(text, word) == 0;
}

static bool switch_says_fail(const char *call, bool needs_space) {
    if (is(call, "pwrite") && gettid() != getpid() && switch_says("slow")) usleep(200000);
    bool is_full = needs_space && switch_says("full"), fails = is_full || switch_says(call);
    errno = is_full ? ENOSPC : EIO;
    return fails;
}

/* Says so on standard error, which is how a test knows that there was an Nth call. */
static bool is_chosen(const char *call) {
    const char *chosen = getenv("FAULT_AT");
    if (!chosen || ++calls != strtol(chosen, NULL, 10)) return false;
    fprintf(stderr, "fault injected in %s\n", call);
    return true;
}

static int strike(void) {
    if (is(getenv("FAULT"), "kill")) kill(getpid(), SIGKILL);
    errno = EIO;
    return -1;
}

static bool fails(const char *call, bool needs_space) {
    return is_chosen(call) ? strike() : switch_says_fail(call, needs_space);
}

/* The descriptors are never closed, so that no inode's number comes round again. */
static void shadow_names(int directory, FILE *out) {
    char path[300];
    snprintf(path, sizeof path, "/proc/self/fd/%d", directory);
    DIR *stream = opendir(path);
    if (!stream) abort();
    for (const struct dirent *entry; (entry = readdir(stream));) {
        snprintf(path, sizeof path, "/proc/self/fd/%d/%s", directory, entry->d_name);
        if (entry->d_type == DT_REG && open(path, O_PATH) >= 0)
            fprintf(out, "%ju %s\n", (uintmax_t)entry->d_ino, entry->d_name);
    }
    closedir(stream);
}

static void shadow_bytes(int fd, off_t size, FILE *out) {
    char bytes[4096];
    if (dup(fd) < 0) abort();
    for (off_t at = 0, got = 1; at < size && got > 0; at += got) {
        got = pread(fd, bytes, size - at < (off_t)sizeof bytes ? (size_t)(size - at) : sizeof bytes, at);
        if (got > 0) fwrite(bytes, 1, (size_t)got, out);
    }
}

/* The real call is left out: these tests never lose the kernel's cache, and are much quicker without it. */
static int sync_to_shadow(int fd) {
    const char *shadow = getenv("FAULT_SHADOW");
    char draft[4096], path[4096];
    struct stat status;
    if (!shadow) return 0;
    pthread_mutex_lock(&shadow_lock);
    snprintf(draft, sizeof draft, "%s/draft", shadow);
    FILE *out = fopen(draft, "we");
    if (!out || fstat(fd, &status) != 0) abort();
    if (S_ISDIR(status.st_mode)) {
        shadow_names(fd, out);
        snprintf(path, sizeof path, "%s/names", shadow);
    } else {
        shadow_bytes(fd, status.st_size, out);
        snprintf(path, sizeof path, "%s/%ju", shadow, (uintmax_t)status.st_ino);
    }
    fclose(out);
    rename(draft, path);
    pthread_mutex_unlock(&shadow_lock);
    return 0;
}

/* A chosen write gets halfway. */
WRAP(ssize_t, pwrite, (int fd, const void *bytes, size_t length, off_t offset)) {
    if (is_chosen("pwrite")) return __real_pwrite(fd, bytes, length / 2, offset) < 0 ? -1 : strike();
    return switch_says_fail("pwrite", true) ? -1 : __real_pwrite(fd, bytes, length, offset);
}

WRAP(int, openat, (int directory, const char *name, int flags, mode_t mode)) {
    return fails("openat", flags & O_CREAT) ? -1 : __real_openat(directory, name, flags, mode);
}

WRAP(int, fsync, (int fd)) {
    const char *failure = getenv("FAULT_DIRECTORY_SYNC");
    struct stat status;
    if (failure && fstat(fd, &status) == 0 && S_ISDIR(status.st_mode)) {
        errno = (int)strtol(failure, NULL, 10);
        return -1;
    }
    return fails("fsync", false) ? -1 : sync_to_shadow(fd);
}

WRAP(ssize_t, pread, (int fd, void *bytes, size_t length, off_t offset)) {
    if (offset > 1 << 20) switch_holds_up("read", "stuck");
    return cache_bring_in(fd, offset, length) ? __real_pread(fd, bytes, length, offset) : -1;
}

WRAP(int, fdatasync, (int fd)) {
    if (switch_holds_up("sync", "stuck") && switch_says("stuck ones fail")) {
        errno = EIO;
        return -1;
    }
    return fails("fsync", false) ? -1 : sync_to_shadow(fd);
}

WRAP(int, renameat, (int from_directory, const char *from, int to_directory, const char *to)) {
    return fails("renameat", false) ? -1 : __real_renameat(from_directory, from, to_directory, to);
}

WRAP(int, unlinkat, (int directory, const char *name, int flags)) {
    return fails("unlinkat", false) ? -1 : __real_unlinkat(directory, name, flags);
}

WRAP(int, linkat, (int from_directory, const char *from, int to_directory, const char *to, int flags)) {
    return fails("linkat", true) ? -1 : __real_linkat(from_directory, from, to_directory, to, flags);
}

WRAP(int, ftruncate, (int fd, off_t size)) {
    return fails("ftruncate", false) ? -1 : __real_ftruncate(fd, size);
}

WRAP(int, fallocate, (int fd, int mode, off_t offset, off_t length)) {
    return fails("fallocate", true) ? -1 : __real_fallocate(fd, mode, offset, length);
}

WRAP(int, fstatvfs, (int fd, struct statvfs *disk)) {
    int result = __real_fstatvfs(fd, disk);
    if (switch_says("tight")) disk->f_bavail = 1;
    return result;
}

/* Only a call that waits can learn of a failed write. */
WRAP(int, sync_file_range, (int fd, off_t offset, off_t length, unsigned flags)) {
    return (flags & SYNC_FILE_RANGE_WAIT_BEFORE) && fails("sync_file_range", true)
               ? -1
               : __real_sync_file_range(fd, offset, length, flags);
}
