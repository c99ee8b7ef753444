#include "storage/frozen/frozen.h"

#include <assert.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

bool frozen_read_header(int fd, const char *name, struct frozen_header *header, struct error *error) {
    char bytes[FROZEN_HEADER_BYTES];
    struct stat status;
    if (fstat(fd, &status) != 0 || !file_read_at(fd, bytes, sizeof bytes, 0))
        return errno == ENODATA ? fail(error, "%s is too short to be a Firn snapshot", name)
                                : fail_errno(error, "cannot read %s", name);
    if (!frozen_header_decode(bytes, header, error)) return fail(error, "%s %s", name, error->text);
    return (uint64_t)status.st_size == header->file_size ||
           fail(error, "%s is damaged: it has %jd bytes and should have %" PRIu64, name,
                (intmax_t)status.st_size, header->file_size);
}

static bool read_tables(struct frozen *file, struct error *error) {
    for (size_t i = 0; i < file->header.table_count; i++) {
        char bytes[FROZEN_DESCRIPTOR_BYTES];
        if (!file_read_at(file->fd, bytes, sizeof bytes, file->header.descriptors_offset + i * sizeof bytes))
            return fail_errno(error, "cannot read %s", file->name);
        if (!frozen_table_decode(bytes, &file->tables[i], &file->header) ||
            (i > 0 && file->tables[i].db <= file->tables[i - 1].db))
            return fail(error, "%s is damaged in its list of databases", file->name);
    }
    return true;
}

static uint64_t find_mean_record_bytes(const struct frozen *file) {
    uint64_t keys = 0;
    for (size_t i = 0; i < file->header.table_count; i++) keys += file->tables[i].keys;
    return keys > 0 ? (file->header.records_end - FROZEN_HEADER_BYTES) / keys : 0;
}

struct frozen *frozen_open(int fd, const char *name, struct error *error) {
    struct frozen_header header;
    struct frozen *file = NULL;
    if (frozen_read_header(fd, name, &header, error)) {
        file = malloc(sizeof *file + header.table_count * sizeof file->tables[0]);
        if (!file) error_set(error, ENOMEM, "cannot open %s", name);
    }
    if (!file) {
        close(fd);
        return NULL;
    }
    *file = (struct frozen){.fd = fd, .header = header, .references = 1};
    snprintf(file->name, sizeof file->name, "%s", name);
    if (!read_tables(file, error)) {
        frozen_close(file);
        return NULL;
    }
    file->mean_record_bytes = find_mean_record_bytes(file);
    mapping_open(&file->mapping, fd, header.file_size);
    return file;
}

void frozen_close(struct frozen *file) {
    mapping_close(&file->mapping);
    close(file->fd);
    free(file);
}

bool frozen_switch_to_copy(struct frozen *file, int fd) {
    /* The old mapping and descriptor are as slow to close as any file's, so they leave as one. */
    struct frozen *old = malloc(sizeof *old);
    int old_fd = old ? fcntl(file->fd, F_DUPFD_CLOEXEC, 0) : -1;
    /* Walks have borrowed the descriptor, so the copy takes its number. */
    bool switched = old_fd >= 0 && dup3(fd, file->fd, O_CLOEXEC) >= 0;
    if (switched) {
        *old = (struct frozen){.fd = old_fd,
                               .mapping = file->mapping,
                               .references = 1,
                               .dispose = file->dispose,
                               .dispose_context = file->dispose_context};
        mapping_open(&file->mapping, file->fd, file->header.file_size);
        gate_note_new_mapping(file);
        frozen_release(old);
    } else {
        if (old_fd >= 0) close(old_fd);
        free(old);
    }
    close(fd);
    return switched;
}

struct frozen *frozen_retain(struct frozen *file) {
    assert(file->references > 0);
    file->references++;
    return file;
}

void frozen_release(struct frozen *file) {
    if (!file) return;
    assert(file->references > 0);
    if (--file->references > 0) return;
    gate_remove_file(file);
    if (file->dispose)
        file->dispose(file, file->dispose_context);
    else
        frozen_close(file);
}

const struct frozen_table *frozen_table_of(const struct frozen *file, unsigned db) {
    size_t low = 0, high = file->header.table_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (file->tables[middle].db == db) return &file->tables[middle];
        if (file->tables[middle].db < db)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}
