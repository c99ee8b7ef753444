/* The job behind `redis-cli --rdb`: freezes the data into a nameless RDB file, and hands that to its waiter.
 * Going through a file keeps a slow client from slowing the freeze. */
#include "server/persist/internal.h"
#include "storage/rdb/rdb.h"

struct export {
    struct job job;
    struct draft file;
    uint64_t size;
};

struct rdb_file {
    struct file_writer out;
    struct rdb_writer rdb;
};

static struct export *export_of(struct job *job) {
    return CONTAINER_OF(job, struct export, job);
}

static bool add_piece(void *context, const struct piece *piece, struct error *error) {
    struct rdb_file *file = context;
    rdb_write_piece(&file->rdb, piece);
    file_writer_spill(&file->out);
    return file_writer_check(&file->out, error);
}

static bool write_rdb(struct job *job) {
    struct export *export = export_of(job);
    if (!draft_open_scratch(&export->file, job->directory, &job->error))
        return fail(&job->error, "an export is staged in the data directory: %s", job->error.text);
    struct rdb_file file = {.out.fd = export->file.fd};
    file.rdb = rdb_write_start(&file.out.buffer);
    struct piece_sink pieces = {add_piece, &file};
    bool written = freeze_read(job->freeze, job->directory, sink_in_pieces(&pieces), &job->error);
    rdb_write_end(&file.rdb);
    written = written && file_writer_flush(&file.out, &job->error);
    export->size = file.out.flushed;
    buffer_release(&file.out.buffer);
    return written;
}

static void hand_over(struct job *job, bool is_written) {
    struct export *export = export_of(job);
    job_finish(job, is_written && job_hand_over_file(job, &export->file, export->size));
}

static void start(struct job *job) {
    if (job_freeze(job, EXPIRED_KEYS_LEFT_OUT))
        job_continue(job, write_rdb, hand_over);
    else
        job_finish(job, false);
}

static void release(struct job *job) {
    draft_close(&export_of(job)->file);
}

bool persistence_export(struct persistence *persistence, struct waiter *waiter, struct error *error) {
    static const struct job_type type = {JOB_EXPORT, sizeof(struct export), start, release};
    struct job *job = jobs_add(persistence, &type, waiter, error);
    if (job) export_of(job)->file.fd = -1;
    return job != NULL;
}
