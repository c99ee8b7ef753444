/* Jobs that write a snapshot. Under any name but dump, that is all there is to it. A checkpoint goes:
 *
 *   1. worker  make the next log segment, naming the snapshot to come
 *   2. loop    switch the log to it, and take the instant
 *   3. worker  write dump.fks, then remove the older segments
 *
 * Until the rename in step 3 recovery uses the old dump.fks and every segment; after it, the new one and
 * the new segment. With the log off a segment is made only if older ones exist, to mark them as replaced. */
#include <inttypes.h>
#include <unistd.h>

#include "common/number.h"
#include "server/os/process.h"
#include "server/persist/shutdown.h"
#include "server/server.h"
#include "storage/frozen/builder.h"

enum { FIRST_RETRY_US = 500000, LAST_RETRY_US = 5000000 };

static bool write_snapshot(struct job *job) {
    struct random random = random_from_system();
    struct builder_options options = {.directory = job->directory,
                                      .random = &random,
                                      .id = job->snapshot_id,
                                      .instant_ms = job->instant_ms,
                                      .hides_keys = true,
                                      .log_sequence = job->keeps_log ? job->sequence : 0,
                                      .cancelled = freeze_cancelled_flag(job->freeze)};
    struct builder *builder = builder_create(&options, &job->error);
    bool written = builder && freeze_read(job->freeze, builder_sink(builder), &job->error) &&
                   builder_finish(builder, job->file.text, &job->error);
    if (written) {
        job->keys = builder_summary(builder).keys;
        job->bytes = builder_summary(builder).file_size;
    }
    builder_destroy(builder);
    process_trim_allocator();
    return written;
}

static void report_save(struct job *job) {
    if (job->succeeded) {
        report_notice(job->server, "Saved %s: %s, %" PRIu64 " bytes, in %" PRId64 " ms", job->file.text,
                      quantity(job->keys, "key").text, job->bytes, (monotonic_us() - job->started_us) / 1000);
    } else {
        error_set(&job->error, 0, "cannot save %s: %s", job->file.text, job->error.text);
        if (!job->cancelled) report_warning(job->server, "Firn %s", job->error.text);
    }
}

static void finish_named(struct job *job) {
    report_save(job);
    job_finish(job);
}

static void start_named(struct job *job) {
    if (job_claim_directory(job) && job_freeze(job))
        job_continue(job, write_snapshot, finish_named);
    else
        finish_named(job);
}

static bool write_dump(struct job *job) {
    if (!write_snapshot(job)) return false;
    /* Recovery ignores what these fail to remove. The marker may go only once all that it marks has gone. */
    struct error ignored;
    if (job->sequence && directory_keep_only(job->directory, job->sequence, job->sequence, &ignored) &&
        !job->keeps_log && directory_keep_only(job->directory, 0, 0, &ignored))
        job->sequence = 0;
    return true;
}

static void note_success(struct job *job) {
    struct persistence *persistence = &job->server->persistence;
    struct journal *journal = &persistence->journal;
    persistence->saves++;
    persistence->saved = job->counts;
    persistence->saved_implied_bytes = job->implied_bytes;
    persistence->last_save_us = monotonic_us();
    job->server->keys->saved_instant_ms = job->instant_ms;
    persistence->last_save_ms = wall_ms();
    persistence->last_save_duration_us = monotonic_us() - job->started_us;
    persistence->last_save_failed = false;
    persistence->retry_at_us = persistence->retry_delay_us = 0;
    persistence->unfinished_id = 0;
    persistence->dump_id = job->snapshot_id;
    persistence->has_segments = job->sequence != 0;
    persistence->first_sequence = job->sequence;
    persistence->base_bytes = job->bytes;
    persistence->restored = (struct restored){0};
    journal->earlier_bytes = 0;
    if (journal->broken && journal_is_open(journal)) {
        journal->broken = journal->out_of_space = false;
        report_notice(job->server, "The write log works again");
    }
}

static void note_failure(struct job *job) {
    struct server *server = job->server;
    struct persistence *persistence = &server->persistence;
    if (persistence->is_turning_log_on) { /* the new segment follows a snapshot that does not exist */
        journal_switch(server, LOG_WRITER_CLOSED, false);
        persistence->unfinished_id = 0;
        if (!job->cancelled) server->settings.appendonly = false;
    }
    if (job->cancelled) return;
    persistence->last_save_failed = true;
    persistence->save_failure = job->error;
    persistence->retry_delay_us = MIN(MAX(2 * persistence->retry_delay_us, FIRST_RETRY_US), LAST_RETRY_US);
    persistence->retry_at_us = monotonic_us() + persistence->retry_delay_us;
}

static void finish_dump(struct job *job) {
    struct server *server = job->server;
    report_save(job);
    if (job->succeeded)
        note_success(job);
    else
        note_failure(job);
    server->persistence.is_turning_log_on = false;
    /* An earlier attempt may have failed, and turned the setting back, while this one waited. */
    if (job->succeeded && job->promises_log && !persistence_log_is_whole(&server->persistence))
        job->succeeded = fail(&job->error, "the write log was turned off again before it was in force");
    if (job->ends_server) shutdown_after_save(job);
    job_finish(job);
}

static void take_instant(struct job *job) {
    struct persistence *persistence = &job->server->persistence;
    job->succeeded = job_freeze(job);
    if (!job->succeeded) {
        finish_dump(job);
        return;
    }
    job->counts = persistence->counts;
    job->implied_bytes = job->server->keys->implied_bytes;
    persistence->save_is_urgent = false;
    if (job->replies_at_instant) job_reply(job, "Background saving started");
    job_continue(job, write_dump, finish_dump);
}

/* A segment that follows nothing on the disk would stop a restart, unless an earlier one leads recovery to
 * the present dump.fks. */
static bool create_anchor_if_none(struct job *job) {
    struct buffer sequences = {0};
    bool listed = directory_list_segments(job->directory, &sequences, &job->error),
         has_any = sequences.length > 0;
    buffer_release(&sequences);
    if (!listed || has_any) return listed;

    uint64_t dump_id;
    bool known = directory_snapshot_id(job->directory, DUMP_FILE, &dump_id, &job->error);
    struct log_writer anchor = LOG_WRITER_CLOSED;
    bool created =
        known && log_create(&anchor, job->directory,
                            (struct log_header){LOG_AFTER_DUMP, job->sequence - 1, dump_id, 0}, &job->error);
    log_close(&anchor);
    return created;
}

static bool create_segment(struct job *job) {
    return (!job->may_need_anchor || create_anchor_if_none(job)) &&
           log_create(&job->segment, job->directory,
                      (struct log_header){LOG_AFTER_DUMP, job->sequence, job->snapshot_id, 0}, &job->error);
}

static bool is_turning_log_on(const struct server *server) {
    const struct journal *journal = &server->persistence.journal;
    return server->settings.appendonly && !journal_is_open(journal) && !journal->broken;
}

static void switch_segment(struct job *job) {
    struct server *server = job->server;
    struct persistence *persistence = &server->persistence;
    if (!job->succeeded) {
        finish_dump(job);
        return;
    }
    persistence->last_sequence = job->sequence;
    persistence->unfinished_id = job->snapshot_id;
    persistence->unfinished_changes = persistence->counts.changes;
    job->keeps_log = server->settings.appendonly;
    persistence->is_turning_log_on = is_turning_log_on(server); /* the setting may have changed meanwhile */
    if (job->keeps_log || journal_is_open(&persistence->journal)) {
        journal_switch(server, job->keeps_log ? job->segment : LOG_WRITER_CLOSED, true);
        if (job->keeps_log) job->segment = LOG_WRITER_CLOSED;
    }
    take_instant(job);
}

static void start_dump(struct job *job) {
    struct server *server = job->server;
    struct persistence *persistence = &server->persistence;
    bool logging = journal_is_open(&persistence->journal);
    persistence->is_turning_log_on = is_turning_log_on(server);
    if (!job_claim_directory(job)) {
        finish_dump(job);
        return;
    }
    job->keeps_log = server->settings.appendonly;
    job->snapshot_id = random_identity(&server->random);
    if (persistence->unfinished_id && persistence->unfinished_changes == persistence->counts.changes &&
        logging == job->keeps_log) {
        job->snapshot_id = persistence->unfinished_id;
        job->sequence = persistence->last_sequence;
        take_instant(job);
    } else if (job->keeps_log || persistence->has_segments) {
        job->may_need_anchor = persistence->is_turning_log_on;
        job->sequence = persistence->last_sequence + 1;
        if (job->may_need_anchor) job->sequence++; /* the number before is left for the anchor */
        persistence->has_segments = true;
        job_continue(job, create_segment, switch_segment);
    } else {
        take_instant(job);
    }
}

void save_dump_as(struct job *job) {
    job->kind = JOB_DUMP;
    job->file = (struct file_name){DUMP_FILE};
    start_dump(job);
}

struct job *save_snapshot(struct server *server, struct file_name file, struct client *client,
                          struct error *error) {
    bool is_dump = strcmp(file.text, DUMP_FILE) == 0;
    struct job *job =
        jobs_add(server, is_dump ? JOB_DUMP : JOB_CREATE, is_dump ? start_dump : start_named, client, error);
    if (job) job->file = file;
    return job;
}

struct job *save_dump(struct server *server, struct client *client, struct error *error) {
    return save_snapshot(server, (struct file_name){DUMP_FILE}, client, error);
}
