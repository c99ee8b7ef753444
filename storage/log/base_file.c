#include "storage/log/base_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "storage/log/directory.h"

#define MOST_UNSYNCED_BYTES (8 * MIB)

static bool is_unchanged(int fd, const struct stat *before) {
    struct stat now;
    return fstat(fd, &now) == 0 && now.st_size == before->st_size &&
           memcmp(&now.st_mtim, &before->st_mtim, sizeof now.st_mtim) == 0;
}

/* The sync at the end cannot be cancelled, so little may be left for it. A failed write is reported only
 * once, to whichever call waits for it first: that sync would not hear of one that is met here. */
static bool keep_pace_with_disk(const struct file_writer *out, struct error *error) {
    if (out->flushed <= MOST_UNSYNCED_BYTES ||
        sync_file_range(out->fd, 0, (off_t)(out->flushed - MOST_UNSYNCED_BYTES),
                        SYNC_FILE_RANGE_WAIT_BEFORE) == 0)
        return true;
    bool is_unavailable = errno == ENOSYS || errno == EPERM || errno == EINVAL || errno == EOPNOTSUPP;
    return is_unavailable || fail_errno(error, "cannot write");
}

/* Through a file_writer and not sendfile, whose small writes would leave the copy cached on small pages. */
static bool copy_contents(int from, int to, const atomic_bool *cancelled, struct error *error) {
    struct stat before;
    if (fstat(from, &before) != 0) return fail_errno(error, "cannot copy a snapshot");

    struct file_writer out = {.fd = to};
    bool going = true;
    for (uint64_t size = (uint64_t)before.st_size; going && file_writer_offset(&out) < size;) {
        size_t piece = MIN(size - file_writer_offset(&out), FILE_WRITE_GRAIN);
        if (cancelled && *cancelled) {
            going = fail(error, "cancelled");
        } else if (buffer_reserve(&out.buffer, piece) &&
                   file_read_at(from, buffer_end(&out.buffer), piece, file_writer_offset(&out))) {
            out.buffer.length += piece;
            file_writer_spill(&out);
            going = file_writer_check(&out, error) && keep_pace_with_disk(&out, error);
        } else {
            going = fail_errno(error, "cannot read");
        }
    }
    going = going && file_writer_flush(&out, error);
    buffer_release(&out.buffer);
    if (!is_unchanged(from, &before)) return fail(error, "a snapshot changed while it was being copied");
    return going || fail(error, "cannot copy a snapshot: %s", error->text);
}

static bool copy_to_base(int directory, int from, uint64_t sequence, const atomic_bool *cancelled,
                         struct error *error) {
    struct draft draft;
    bool copied = draft_open(&draft, directory, error) && copy_contents(from, draft.fd, cancelled, error) &&
                  draft_publish(&draft, base_name(sequence).text, error);
    draft_close(&draft);
    return copied;
}

bool base_file_add(int directory, const char *name, uint64_t sequence, struct error *error) {
    int fd = file_open_regular(directory, name, O_NOFOLLOW, error);
    if (fd < 0) return false;
    struct file_name base = base_name(sequence);
    unlinkat(directory, base.text, 0); /* left by an attempt that failed */
    /* A file that was moved in may not be on the disk yet. */
    bool added = linkat(directory, name, directory, base.text, 0) == 0
                     ? (fsync(fd) == 0 || fail_errno(error, "cannot sync %s", name)) &&
                           file_sync_directory(directory, error)
                     : copy_to_base(directory, fd, sequence, NULL, error);
    close(fd);
    return added;
}

static bool has_links(int fd, nlink_t count) {
    struct stat status;
    return fstat(fd, &status) == 0 && status.st_nlink == count;
}

bool base_file_is_shared(int directory, uint64_t sequence) {
    struct stat status;
    return fstatat(directory, base_name(sequence).text, &status, 0) == 0 && status.st_nlink > 1;
}

static bool is_intact(int fd, uint64_t snapshot_id, struct error *error) {
    struct frozen_header header;
    return (frozen_read_header(fd, "", &header, error) && header.id == snapshot_id) ||
           fail(error, "it has been overwritten");
}

bool base_file_separate(int directory, uint64_t sequence, uint64_t snapshot_id, const atomic_bool *cancelled,
                        struct error *error) {
    int fd = file_open_regular(directory, base_name(sequence).text, O_NOFOLLOW, error);
    if (fd < 0) return false;
    bool separate = is_intact(fd, snapshot_id, error) &&
                    (has_links(fd, 1) || copy_to_base(directory, fd, sequence, cancelled, error));
    close(fd);
    return separate;
}

bool base_file_separate_unnamed(int directory, const struct frozen *file, const atomic_bool *cancelled,
                                struct draft *copy, struct error *error) {
    copy->fd = -1;
    if (has_links(file->fd, 0)) return true;
    bool copied = is_intact(file->fd, file->header.id, error) && draft_open_scratch(copy, directory, error) &&
                  copy_contents(file->fd, copy->fd, cancelled, error);
    if (!copied) draft_close(copy);
    return copied;
}
