#include "tests/faults/faulty_cache.h"

#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "tests/faults/switch.h"
#include "tests/faults/wrap.h"

enum { MOST_FILES = 32, MOST_PAGES = 1 << 16, MOST_VIEWS = 64 };

struct file {
    ino_t inode;
    atomic_bool is_cached[MOST_PAGES];
};

/* A mapping. It is made unreadable, so that the first touch of each page comes to on_fault. */
struct view {
    struct file *file;
    char *start;
    size_t size;
    off_t offset;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* guards the inodes and the views */
static struct file files[MOST_FILES];
static struct view views[MOST_VIEWS];

static size_t page_size(void) {
    return (size_t)sysconf(_SC_PAGESIZE);
}

static bool is_snapshot(int fd) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && (strstr(path, ".fks") || strstr(path, ".base"));
}

/* NULL for any file whose cache is the system's own. */
static struct file *file_of(int fd) {
    struct stat status;
    if (!getenv("FAULT_CACHE") || !is_snapshot(fd) || fstat(fd, &status) != 0) return NULL;
    pthread_mutex_lock(&lock);
    struct file *file = files;
    while (file->inode != 0 && file->inode != status.st_ino)
        if (++file == files + MOST_FILES) abort();
    file->inode = status.st_ino;
    pthread_mutex_unlock(&lock);
    return file;
}

static atomic_bool *page_at(struct file *file, off_t offset) {
    size_t page = (size_t)offset / page_size();
    if (page >= MOST_PAGES) abort();
    return &file->is_cached[page];
}

static off_t next_page(off_t offset) {
    return offset - offset % (off_t)page_size() + (off_t)page_size();
}

static bool is_cached(struct file *file, off_t offset, size_t length) {
    for (off_t at = offset; at < offset + (off_t)length; at = next_page(at))
        if (!*page_at(file, at)) return false;
    return true;
}

static bool bring_in(struct file *file, off_t offset, size_t length) {
    if (is_cached(file, offset, length)) return true;
    if (gettid() == getpid())
        fprintf(stderr, "the loop waited for the disk\n");
    else
        switch_holds_up("read", "held");
    if (switch_says("unreadable")) {
        errno = EIO;
        return false;
    }
    for (off_t at = offset; at < offset + (off_t)length; at = next_page(at)) *page_at(file, at) = true;
    return true;
}

bool cache_bring_in(int fd, off_t offset, size_t length) {
    struct file *file = file_of(fd);
    return !file || bring_in(file, offset, length);
}

WRAP(ssize_t, preadv2, (int fd, const struct iovec *parts, int count, off_t offset, int flags)) {
    struct file *file = file_of(fd);
    if (!file) return __real_preadv2(fd, parts, count, offset, flags);
    if (count != 1 || flags != RWF_NOWAIT) abort();
    if (is_cached(file, offset, parts->iov_len)) return __real_preadv2(fd, parts, count, offset, 0);
    errno = EAGAIN;
    return -1;
}

WRAP(ssize_t, sendfile, (int to, int from, off_t *offset, size_t length)) {
    return cache_bring_in(from, *offset, length) ? __real_sendfile(to, from, offset, length) : -1;
}

/* Mappings. */

/* Its file is NULL if the address is in none. */
static struct view view_at(const char *address) {
    struct view found = {0};
    pthread_mutex_lock(&lock);
    for (const struct view *view = views; view < views + MOST_VIEWS; view++)
        if ((uintptr_t)address - (uintptr_t)view->start < view->size) found = *view;
    pthread_mutex_unlock(&lock);
    return found;
}

static void on_fault(int number, siginfo_t *info, void *context) {
    char *page = (char *)info->si_addr - (uintptr_t)info->si_addr % page_size();
    struct view view = view_at(page);
    if (!view.file) {
        signal(number, SIG_DFL); /* and the fault comes again */
        return;
    }
    int interrupted_errno = errno;
    bring_in(view.file, view.offset + (page - view.start), 1);
    errno = interrupted_errno;
    if (mprotect(page, page_size(), PROT_READ) != 0) abort();
}

WRAP(void *, mmap, (void *address, size_t size, int protection, int flags, int fd, off_t offset)) {
    struct file *file = flags & MAP_ANONYMOUS ? NULL : file_of(fd);
    char *start = __real_mmap(address, size, file ? PROT_NONE : protection, flags, fd, offset);
    if (!file || start == MAP_FAILED) return start;
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, NULL);
    pthread_mutex_lock(&lock);
    struct view *view = views;
    while (view->file)
        if (++view == views + MOST_VIEWS) abort();
    *view = (struct view){file, start, size, offset};
    pthread_mutex_unlock(&lock);
    return start;
}

WRAP(int, munmap, (void *start, size_t size)) {
    pthread_mutex_lock(&lock);
    for (struct view *view = views; view < views + MOST_VIEWS; view++)
        if (view->start == start) *view = (struct view){0};
    pthread_mutex_unlock(&lock);
    return __real_munmap(start, size);
}

static void drop_all(void) {
    for (struct file *file = files; file < files + MOST_FILES; file++)
        for (size_t page = 0; page < MOST_PAGES; page++) file->is_cached[page] = false;
    pthread_mutex_lock(&lock);
    for (const struct view *view = views; view < views + MOST_VIEWS; view++)
        if (view->file && mprotect(view->start, view->size, PROT_NONE) != 0) abort();
    pthread_mutex_unlock(&lock);
    fprintf(stderr, "the cache is dropped\n");
}

WRAP(int, getrusage, (int who, struct rusage *usage)) {
    static bool has_dropped;
    int result = __real_getrusage(who, usage);
    if (who != RUSAGE_THREAD) return result;
    if (!has_dropped && switch_says("dropped")) {
        drop_all();
        has_dropped = true;
    }
    if (has_dropped) usage->ru_majflt++;
    return result;
}

WRAP(int, mincore, (void *start, size_t size, unsigned char *answers)) {
    struct view view = view_at(start);
    if (!view.file) return __real_mincore(start, size, answers);
    const char *kind = getenv("FAULT_CACHE");
    bool is_secretive = kind && strcmp(kind, "secretive") == 0;
    off_t offset = view.offset + ((char *)start - view.start);
    for (size_t at = 0; at < size; at += page_size())
        *answers++ = is_secretive || *page_at(view.file, offset + (off_t)at);
    return 0;
}
