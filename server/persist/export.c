/* The job behind `redis-cli --rdb`: freezes the data into a nameless RDB file, then has the client's
 * connection send it. Going through a file keeps a slow client from slowing the freeze. */
#include "server/net/connection.h"
#include "server/server.h"
#include "storage/rdb/rdb.h"

struct rdb_file {
    struct file_writer out;
    struct rdb_writer rdb;
};

static bool add_entry(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct rdb_file *file = context;
    rdb_write_entry(&file->rdb, db, entry);
    file_writer_spill(&file->out);
    return file_writer_check(&file->out, error);
}

static bool write_rdb(struct job *job) {
    if (!draft_open_scratch(&job->scratch, job->directory, &job->error))
        return fail(&job->error, "an export is staged in the data directory: %s", job->error.text);
    struct rdb_file file = {.out.fd = job->scratch.fd};
    file.rdb = rdb_write_start(&file.out.buffer);
    bool written = freeze_read(job->freeze, (struct entry_sink){add_entry, &file}, &job->error);
    rdb_write_end(&file.rdb);
    written = written && file_writer_flush(&file.out, &job->error);
    job->bytes = file.out.flushed;
    buffer_release(&file.out.buffer);
    return written;
}

static void hand_over(struct job *job) {
    struct client *client = job->client;
    if (job->succeeded && client) job->succeeded = network_hold_file(&job->server->network, &job->error);
    if (job->succeeded && client) {
        reply_header(&client->reply, '$', (int64_t)job->bytes);
        client->download = (struct download){.fd = job->scratch.fd, .size = job->bytes};
        job->scratch.fd = -1;
        job_reply(job, NULL);
        client_close_when_sent(client);
    }
    job_finish(job);
}

static void start_export(struct job *job) {
    if (job_freeze(job))
        job_continue(job, write_rdb, hand_over);
    else
        job_finish(job);
}

struct job *export_rdb(struct server *server, struct client *client, struct error *error) {
    return jobs_add(server, JOB_EXPORT, start_export, client, error);
}
