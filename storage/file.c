#include "storage/file.h"

#include <assert.h>
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "storage/random.h"

#define DRAFT_PREFIX ".firn-tmp-"
#define MOST_BYTES_PER_ASK (128 * KIB) /* the system may cut a longer request down to its read-ahead */

bool file_read_at(int fd, void *bytes, size_t length, uint64_t offset) {
    for (size_t done = 0; done < length;) {
        ssize_t got = pread(fd, (char *)bytes + done, length - done, (off_t)(offset + done));
        if (got == 0) errno = ENODATA;
        if (got <= 0 && errno != EINTR) return false;
        if (got > 0) done += (size_t)got;
    }
    return true;
}

bool file_is_cold_at(int fd, uint64_t offset) {
    char byte;
    return preadv2(fd, &(struct iovec){&byte, 1}, 1, (off_t)offset, RWF_NOWAIT) < 0 && errno == EAGAIN;
}

void file_ask_for(int fd, struct extent extent) {
    for (uint64_t done = 0; done < extent.length; done += MOST_BYTES_PER_ASK)
        posix_fadvise(fd, (off_t)(extent.offset + done), (off_t)MIN(extent.length - done, MOST_BYTES_PER_ASK),
                      POSIX_FADV_WILLNEED);
}

bool file_write_at(int fd, const void *bytes, size_t length, uint64_t offset) {
    for (size_t done = 0; done < length;) {
        ssize_t put = pwrite(fd, (const char *)bytes + done, length - done, (off_t)(offset + done));
        if (put < 0 && errno != EINTR) return false;
        if (put > 0) done += (size_t)put;
    }
    return true;
}

int file_open_regular(int directory, const char *name, int flags, struct error *error) {
    int fd = openat(directory, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK | flags, 0);
    if (fd < 0) {
        if (errno == ELOOP && (flags & O_NOFOLLOW))
            error_set(error, 0, "%s is a symbolic link, which is not followed", name);
        else
            error_set(error, errno, "cannot open %s", name);
        return -1;
    }
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode)) return fd;
    close(fd);
    error_set(error, 0, "%s is not a regular file", name);
    errno = EINVAL;
    return -1;
}

int file_open_parent(const char *path, const char **name, struct error *error) {
    const char *slash = strrchr(path, '/');
    char parent[PATH_MAX] = ".";
    if (slash) snprintf(parent, sizeof parent, "%.*s", (int)(slash - path) + 1, path);
    *name = slash ? slash + 1 : path;
    int directory = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0) error_set(error, errno, "cannot open the directory %s", parent);
    return directory;
}

bool file_sync_directory(int directory, struct error *error) {
    /* Some file systems, such as a virtual machine's shared folders, have no such operation. */
    return fsync(directory) == 0 || errno == EINVAL || errno == EBADF || errno == EOPNOTSUPP ||
           fail_errno(error, "cannot sync the directory");
}

bool file_list(int directory, void (*visit)(void *context, const char *name), void *context,
               struct error *error) {
    int fd = openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC, 0);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream) {
        error_set(error, errno, "cannot list the directory");
        if (fd >= 0) close(fd);
        return false;
    }
    const struct dirent *entry;
    while ((errno = 0, entry = readdir(stream))) visit(context, entry->d_name);
    bool whole = errno == 0 || fail_errno(error, "cannot list the directory");
    closedir(stream);
    return whole;
}

bool file_is_locked_by_another(int fd) {
    return flock(fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK;
}

/* Until it is locked, a server that is starting can take it for an abandoned one. */
static bool lock_new_draft(const struct draft *draft) {
    if (file_is_locked_by_another(draft->fd)) return false;
    return faccessat(draft->directory, draft->name, F_OK, AT_EACCESS) == 0 || errno != ENOENT;
}

bool draft_open(struct draft *draft, int directory, struct error *error) {
    for (;;) {
        *draft = (struct draft){.directory = directory};
        snprintf(draft->name, sizeof draft->name, DRAFT_PREFIX "%016" PRIx64, random_from_system().state);
        draft->fd = openat(directory, draft->name, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
        if (draft->fd < 0) return fail_errno(error, "cannot create a file");
        if (lock_new_draft(draft)) return true;
        draft_close(draft);
    }
}

void draft_drop_name(struct draft *draft) {
    if (draft->name[0] && unlinkat(draft->directory, draft->name, 0) == 0) draft->name[0] = '\0';
}

bool draft_open_scratch(struct draft *draft, int directory, struct error *error) {
    if (!draft_open(draft, directory, error)) return false;
    draft_drop_name(draft);
    return true;
}

bool draft_publish(struct draft *draft, const char *name, struct error *error) {
    assert(draft->fd >= 0);
    assert(draft->name[0] != '\0'); /* it is neither scratch space nor already published */
    if (fsync(draft->fd) != 0) return fail_errno(error, "cannot sync %s", name);
    if (renameat(draft->directory, draft->name, draft->directory, name) != 0)
        return fail_errno(error, "cannot replace %s", name);
    draft->name[0] = '\0';
    return file_sync_directory(draft->directory, error);
}

void draft_close(struct draft *draft) {
    if (draft->fd < 0) return;
    if (draft->name[0]) unlinkat(draft->directory, draft->name, 0);
    close(draft->fd);
    draft->fd = -1;
}

static void remove_if_abandoned(void *context, const char *name) {
    int directory = *(int *)context;
    struct error ignored;
    if (!slice_starts_with(slice_of(name), SLICE(DRAFT_PREFIX))) return;
    int fd = file_open_regular(directory, name, O_NOFOLLOW, &ignored);
    if (fd < 0) return;
    if (flock(fd, LOCK_EX | LOCK_NB) == 0) unlinkat(directory, name, 0);
    close(fd);
}

void draft_remove_abandoned(int directory) {
    struct error ignored; /* what is missed now goes next time */
    file_list(directory, remove_if_abandoned, &directory, &ignored);
}

enum status file_window_move(struct file_window *window, uint64_t offset, size_t length) {
    size_t wanted = file_window_would_read(window, offset, length);
    buffer_rewind(&window->buffer, 0);
    if (!buffer_reserve(&window->buffer, wanted)) return STATUS_NO_MEMORY;
    if (!file_read_at(window->fd, window->buffer.data, wanted, offset)) return STATUS_DAMAGED;
    window->buffer.length = wanted;
    window->start = offset;
    return STATUS_OK;
}

static void write_out(struct file_writer *writer, size_t length) {
    if (writer->buffer.failed && !writer->failure) writer->failure = ENOMEM;
    if (!writer->failure && !file_write_at(writer->fd, writer->buffer.data, length, writer->flushed))
        writer->failure = errno;
    /* Start the disk now, so that the final sync is short and never holds up the write log's. */
    if (length >= FILE_WRITE_GRAIN)
        sync_file_range(writer->fd, (off_t)writer->flushed, (off_t)length, SYNC_FILE_RANGE_WRITE);
    writer->flushed += length;
    buffer_drop_front(&writer->buffer, length);
}

void file_writer_spill(struct file_writer *writer) {
    uint64_t boundary = file_writer_offset(writer) / FILE_WRITE_GRAIN * FILE_WRITE_GRAIN;
    if (UNLIKELY(boundary > writer->flushed)) write_out(writer, boundary - writer->flushed);
}

void file_writer_append(struct file_writer *writer, struct slice bytes) {
    while (bytes.length > 0) {
        size_t piece = MIN(bytes.length, FILE_WRITE_GRAIN - file_writer_offset(writer) % FILE_WRITE_GRAIN);
        buffer_append(&writer->buffer, (struct slice){bytes.data, piece});
        bytes = slice_after(bytes, piece);
        file_writer_spill(writer);
    }
}

bool file_writer_check(const struct file_writer *writer, struct error *error) {
    if (LIKELY(!writer->failure && !writer->buffer.failed)) return true;
    error_set(error, writer->failure ? writer->failure : ENOMEM, "cannot write");
    return false;
}

bool file_writer_flush(struct file_writer *writer, struct error *error) {
    write_out(writer, writer->buffer.length);
    return file_writer_check(writer, error);
}
