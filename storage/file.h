/* Whole reads and writes, and files that appear all at once. On failure these leave the cause in errno. */
#pragma once

#include "common/buffer.h"
#include "storage/entry.h"

enum { FILE_NAME_SIZE = 256 };

struct extent {
    uint64_t offset, length;
};

/* A file that ends too soon gives ENODATA. */
bool file_read_at(int fd, void *bytes, size_t length, uint64_t offset);
bool file_write_at(int fd, const void *bytes, size_t length, uint64_t offset);

/* Whether reading this byte would wait for the disk. False if the system cannot say. */
bool file_is_cold_at(int fd, uint64_t offset);

/* Has the system start to read just these bytes, without the read-ahead that it would guess at. */
void file_ask_for(int fd, struct extent extent);

/* Opens a regular file for reading, or returns -1. It never waits on a pipe. `flags` adds to the usual. */
int file_open_regular(int directory, const char *name, int flags, struct error *error);

/* Opens the directory that `path` is in, or returns -1. *name becomes the path's last part. */
int file_open_parent(const char *path, const char **name, struct error *error);

/* Takes the lock if it is free. Some file systems have no locks, and they are used all the same. */
bool file_is_locked_by_another(int fd);

bool file_sync_directory(int directory, struct error *error);

/* Calls `visit` with each name in a directory. */
bool file_list(int directory, void (*visit)(void *context, const char *name), void *context,
               struct error *error);

/* A file being written under a hidden name, readable by its owner alone. Its writer holds a lock on it,
 * which is how a draft in progress is told from one that a crash left behind. */
struct draft {
    int directory; /* borrowed */
    int fd;
    char name[32]; /* empty once published or unlinked */
};

bool draft_open(struct draft *draft, int directory, struct error *error);

/* A draft with no name: scratch space that vanishes when closed. */
bool draft_open_scratch(struct draft *draft, int directory, struct error *error);

/* Makes any draft so. */
void draft_drop_name(struct draft *draft);

/* Syncs the file, renames it to `name` and syncs the directory. If only the last step fails, the file has
 * its name but may lose it in a power cut. */
bool draft_publish(struct draft *draft, const char *name, struct error *error);

/* Closes the draft, and removes it unless it was published. Harmless after a failed open. */
void draft_close(struct draft *draft);

void draft_remove_abandoned(int directory);

/* Buffered reading of the first `end` bytes of a file, mostly forward. */
struct file_window {
    int fd;
    uint64_t end;
    size_t read_ahead;
    uint64_t start; /* the offset of the buffer's first byte */
    struct buffer buffer;
};

enum status file_window_move(struct file_window *window, uint64_t offset, size_t length);

static inline bool file_window_has(const struct file_window *window, uint64_t offset, size_t length) {
    return offset >= window->start && offset + length <= window->start + window->buffer.length;
}

/* How many bytes a move would read. */
static inline size_t file_window_would_read(const struct file_window *window, uint64_t offset,
                                            size_t length) {
    return MIN(MAX(length, window->read_ahead), window->end - offset);
}

/* Borrows bytes, all of them before `end`, until the next call. */
static inline enum status file_window_peek(struct file_window *window, uint64_t offset, size_t length,
                                           struct slice *bytes) {
    if (UNLIKELY(!file_window_has(window, offset, length))) {
        enum status status = file_window_move(window, offset, length);
        if (status != STATUS_OK) return status;
    }
    *bytes = (struct slice){window->buffer.data + (offset - window->start), length};
    return STATUS_OK;
}

/* Writes are whole, aligned huge pages, which the page cache can then hold and map as such. */
#define FILE_WRITE_GRAIN (2 * MIB)

/* Buffered writing to consecutive offsets. The first failure sticks. */
struct file_writer {
    int fd;
    uint64_t flushed; /* the offset of the buffer's first byte */
    struct buffer buffer;
    int failure; /* an errno value, or 0 */
};

static inline uint64_t file_writer_offset(const struct file_writer *writer) {
    return writer->flushed + writer->buffer.length;
}

void file_writer_append(struct file_writer *writer, struct slice bytes);

/* For callers that fill `buffer` themselves: writes it out if enough has gathered. */
void file_writer_spill(struct file_writer *writer);

/* Reports any failure since the writer was made. */
bool file_writer_check(const struct file_writer *writer, struct error *error);
bool file_writer_flush(struct file_writer *writer, struct error *error);
