#include "server/replication/spool.h"

#include <assert.h>
#include <stdlib.h>

#define READ_BACK_BYTES (256 * KIB)

struct spool {
    struct io *io;
    struct closer *closer;
    struct draft file;
    struct buffer filling;
    uint64_t size, written, read_back;
    struct warm_reader reader;
    bool has_failed, is_abandoned;
    struct error failure;

    bool is_writing;
    size_t writing_bytes;
    struct io_task task;
    struct file_writer out; /* the worker's while it writes */
};

struct spool *spool_create(struct io *io, struct closer *closer, int directory, struct error *error) {
    struct spool *spool = malloc(sizeof *spool);
    if (!spool) {
        error_set(error, 0, "out of memory");
        return NULL;
    }
    *spool = (struct spool){.io = io, .closer = closer, .reader.io = io};
    if (!draft_open(&spool->file, directory, error)) {
        free(spool);
        return NULL;
    }
    spool->out.fd = spool->file.fd;
    return spool;
}

void spool_destroy(struct spool *spool) {
    if (!spool) return;
    warm_reader_stop(&spool->reader);
    spool->is_abandoned = true;
    if (spool->is_writing) return;
    closer_close_draft(spool->closer, &spool->file);
    buffer_release(&spool->filling);
    buffer_release(&spool->out.buffer);
    free(spool);
}

/* Writing. */

static void start_writing(struct spool *spool);

static void write_out(struct io_task *task) {
    struct error reported; /* by the loop */
    file_writer_flush(&CONTAINER_OF(task, struct spool, task)->out, &reported);
}

static void after_writing(struct io_task *task) {
    struct spool *spool = CONTAINER_OF(task, struct spool, task);
    spool->is_writing = false;
    spool->written = spool->out.flushed;
    if (!file_writer_check(&spool->out, &spool->failure)) spool->has_failed = true;
    if (spool->is_abandoned)
        spool_destroy(spool);
    else if (!spool_has_room(spool))
        start_writing(spool);
}

static void start_writing(struct spool *spool) {
    if (spool->is_writing || spool->has_failed) return;
    struct buffer emptied = spool->out.buffer;
    spool->out.buffer = spool->filling;
    spool->filling = emptied;
    spool->is_writing = true;
    spool->writing_bytes = buffer_resident_size(&spool->out.buffer);
    spool->task = (struct io_task){.work = write_out, .done = after_writing};
    spool->io->submit(spool->io, &spool->task);
}

bool spool_has_room(const struct spool *spool) {
    return spool->filling.length < FILE_WRITE_GRAIN;
}

void spool_append(struct spool *spool, struct slice bytes) {
    buffer_append(&spool->filling, bytes);
    spool->size += bytes.length;
    if (spool->filling.failed) {
        error_set(&spool->failure, 0, "out of memory");
        spool->has_failed = true;
    }
    if (!spool_has_room(spool)) start_writing(spool);
}

uint64_t spool_size(const struct spool *spool) {
    return spool->size;
}

size_t spool_memory(const struct spool *spool) {
    return spool ? sizeof *spool + buffer_resident_size(&spool->filling) + spool->writing_bytes : 0;
}

bool spool_check(const struct spool *spool, struct error *error) {
    if (spool->has_failed) *error = spool->failure;
    return !spool->has_failed;
}

bool spool_settle(struct spool *spool) {
    if (spool->filling.length > 0) start_writing(spool);
    return !spool->has_failed && spool->written == spool->size;
}

struct draft spool_take_file(struct spool *spool) {
    struct draft file = spool->file;
    assert(!spool->is_writing && spool->written == spool->size);
    spool->file.fd = -1;
    return file;
}

/* Reading back. */

bool spool_is_read_back(const struct spool *spool) {
    return spool->read_back == spool->size;
}

/* What has yet to be written is taken straight from the buffer, or a steady stream would never be caught up.
 * It stays there, so that the file has no gap. */
enum warm_read spool_read_back(struct spool *spool, struct buffer *out) {
    uint64_t buffered_from = spool->size - spool->filling.length;
    assert(!spool->has_failed && !spool_is_read_back(spool));
    if (spool->read_back >= buffered_from) {
        buffer_append(out, slice_after(buffer_slice(&spool->filling), spool->read_back - buffered_from));
        spool->read_back = spool->size;
        return WARM_READ_DONE;
    }
    if (spool->read_back >= spool->written) return WARM_READ_LATER;
    struct extent extent = {spool->read_back, MIN(spool->written - spool->read_back, READ_BACK_BYTES)};
    if (!buffer_reserve(out, extent.length)) return WARM_READ_DONE; /* the caller finds that it has failed */
    enum warm_read result = warm_read(&spool->reader, spool->file.fd, buffer_end(out), extent);
    if (result != WARM_READ_DONE) return result;
    out->length += extent.length;
    spool->read_back += extent.length;
    return result;
}
