#include "server/replication/conversion.h"

#include <stdlib.h>

#include "common/clock.h"
#include "server/os/process.h"
#include "storage/frozen/builder.h"
#include "storage/rdb/rdb.h"

struct conversion {
    struct io_task task;
    struct closer *closer;
    bool is_done;
    atomic_bool cancelled;

    /* The worker's, until it is done. */
    struct draft rdb;
    int64_t databases;
    bool skips_unsupported;
    struct builder *builder;
    bool has_failed;
    struct fault fault;
    struct converted converted;
};

static bool check_database(const struct conversion *conversion, int64_t db, struct error *error) {
    return (db >= 0 && db < conversion->databases) ||
           fail(error, "it uses database %d, but 'databases' is %d", (int)db, (int)conversion->databases);
}

/* A fault that is in the file would come again with the next. One of this server's own may pass. */
static bool add_entry(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct conversion *conversion = context;
    if (conversion->cancelled) return fail(error, "cancelled");
    if (!check_database(conversion, db, error)) return false;
    if (builder_add(conversion->builder, db, entry, error)) return true;
    conversion->fault.kind = FAULT_COSTLY;
    return false;
}

static bool take_summary(struct conversion *conversion, const struct rdb_summary *summary,
                         struct error *error) {
    struct converted *converted = &conversion->converted;
    if (!check_database(conversion, summary->stream_db, error)) return false;
    converted->stream_db = (unsigned)summary->stream_db;
    if (!rdb_describe_others(summary, true, &converted->skipped)) return true;
    for (size_t type = 0; type < RDB_OTHER_TYPES; type++)
        converted->skipped_keys += summary->others[type].count;
    return conversion->skips_unsupported ||
           fail(error, "it holds what Firn lacks (%s); replica-skip-unsupported yes leaves that out",
                converted->skipped.text);
}

static bool read_rdb(struct conversion *conversion) {
    struct fault *fault = &conversion->fault;
    struct input input = input_from_fd(conversion->rdb.fd);
    struct rdb_summary summary;
    fault->kind = FAULT_FINAL;
    bool is_read = rdb_read(&input, 0, (struct entry_sink){add_entry, conversion}, &summary, &fault->cause) &&
                   take_summary(conversion, &summary, &fault->cause);
    if (is_read || input.failure) fault->kind = FAULT_COSTLY;
    input_deinit(&input);
    return is_read;
}

static void convert(struct io_task *task) {
    struct conversion *conversion = CONTAINER_OF(task, struct conversion, task);
    struct error *error = &conversion->fault.cause;
    struct random random = random_from_system();
    struct builder_options options = {.directory = conversion->rdb.directory,
                                      .random = &random,
                                      .instant_ms = wall_ms(),
                                      .hides_keys = true,
                                      .cancelled = &conversion->cancelled};
    conversion->fault.kind = FAULT_COSTLY;
    conversion->builder = builder_create(&options, error);
    bool is_read = conversion->builder && read_rdb(conversion);
    draft_close(&conversion->rdb);
    conversion->has_failed = !is_read || !builder_finish(conversion->builder, NULL, error);
    if (!conversion->has_failed) conversion->converted.snapshot = builder_take_draft(conversion->builder);
    builder_destroy(conversion->builder);
    process_trim_allocator();
}

static void after_converting(struct io_task *task) {
    struct conversion *conversion = CONTAINER_OF(task, struct conversion, task);
    conversion->is_done = true;
    if (conversion->cancelled) conversion_end(conversion);
}

struct conversion *conversion_start(struct io *io, struct closer *closer, struct draft rdb,
                                    const struct settings *settings) {
    struct conversion *conversion = malloc(sizeof *conversion);
    if (!conversion) {
        closer_close_draft(closer, &rdb);
        return NULL;
    }
    *conversion = (struct conversion){.task = {.work = convert, .done = after_converting},
                                      .closer = closer,
                                      .rdb = rdb,
                                      .databases = settings->databases,
                                      .skips_unsupported = settings->replica_skip_unsupported,
                                      .converted.snapshot.fd = -1};
    io->submit(io, &conversion->task);
    return conversion;
}

enum progress conversion_check(struct conversion *conversion, struct converted *converted,
                               struct fault *fault) {
    if (!conversion->is_done) return PROGRESS_WAITS;
    if (conversion->has_failed) {
        *fault = conversion->fault;
        return PROGRESS_FAILED;
    }
    *converted = conversion->converted;
    conversion->converted.snapshot.fd = -1;
    return PROGRESS_MADE;
}

void conversion_end(struct conversion *conversion) {
    if (!conversion) return;
    conversion->cancelled = true;
    if (!conversion->is_done) return;
    closer_close_draft(conversion->closer, &conversion->converted.snapshot);
    free(conversion);
}
