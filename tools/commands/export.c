#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/number.h"
#include "proto/reply.h"
#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
#include "storage/rdb/rdb.h"
#include "tools/files.h"
#include "tools/progress.h"
#include "tools/text/csv_writer.h"
#include "tools/text/json_writer.h"
#include "tools/text/rows.h"

#define WRITTEN_AT_ONCE (256 * KIB)

struct export {
    const struct format *format;
    int fd;
    struct reply out; /* every format gathers in its bytes */
    struct progress progress;
    struct rdb_writer rdb;
    int64_t selected_db;
    bool is_raw, has_databases, has_deadlines;
    uint64_t defused, not_utf8; /* cells */
};

struct format {
    const char *name;
    void (*start)(struct export *export); /* may be NULL, like `end` */
    void (*add)(struct export *export, unsigned db, const struct entry *entry);
    void (*end)(struct export *export);
};

static void start_csv(struct export *export) {
    buffer_printf(&export->out.bytes, "key,value%s%s\n", export->has_databases ? "," DB_FIELD : "",
                  export->has_deadlines ? "," DEADLINE_FIELD : "");
}

static void add_cell(struct export *export, struct slice cell) {
    export->defused += csv_append_cell(&export->out.bytes, cell, !export->is_raw);
    export->not_utf8 += !is_utf8(cell);
}

static void add_csv(struct export *export, unsigned db, const struct entry *entry) {
    struct buffer *out = &export->out.bytes;
    add_cell(export, entry->key);
    buffer_append_byte(out, ',');
    add_cell(export, entry->value);
    if (export->has_databases) buffer_printf(out, ",%u", db);
    if (export->has_deadlines) buffer_append_byte(out, ',');
    if (entry->deadline != NO_DEADLINE) buffer_printf(out, "%" PRId64, entry->deadline);
    buffer_append_byte(out, '\n');
}

static void end_csv(struct export *export) {
    if (export->defused)
        fprintf(stderr,
                "firn-snapshot: an apostrophe was put before %s that a spreadsheet would run; "
                "--raw gives the exact bytes\n",
                quantity(export->defused, "cell").text);
    if (export->not_utf8)
        fprintf(stderr,
                "firn-snapshot: warning: bytes that are not UTF-8 are in %s, which a spreadsheet would "
                "garble and "
                "build takes only with --encoding bytes; --format jsonl is safe for any bytes\n",
                quantity(export->not_utf8, "cell").text);
}

static void add_json(struct export *export, unsigned db, const struct entry *entry) {
    json_append_entry(&export->out.bytes, db, entry);
}

/* A request is an array of bulk strings, just as a reply may be. */
static void add_resp(struct export *export, unsigned db, const struct entry *entry) {
    struct reply *out = &export->out;
    if (export->selected_db != db) {
        reply_array(out, 2);
        reply_text(out, "SELECT");
        reply_integer_as_text(out, db);
        export->selected_db = db;
    }
    reply_array(out, entry->deadline == NO_DEADLINE ? 3 : 5);
    reply_text(out, "SET");
    reply_bulk(out, entry->key);
    reply_bulk(out, entry->value);
    if (entry->deadline == NO_DEADLINE) return;
    reply_text(out, "PXAT");
    reply_integer_as_text(out, entry->deadline);
}

static void start_rdb(struct export *export) {
    export->rdb = rdb_write_start(&export->out.bytes);
}

static void add_rdb(struct export *export, unsigned db, const struct entry *entry) {
    rdb_write_entry(&export->rdb, db, entry);
}

static void end_rdb(struct export *export) {
    rdb_write_end(&export->rdb);
}

static const struct format formats[] = {
    {"csv", start_csv, add_csv, end_csv},
    {"jsonl", NULL, add_json, NULL},
    {"resp", NULL, add_resp, NULL},
    {"rdb", start_rdb, add_rdb, end_rdb},
};

static bool write_out(struct export *export, struct error *error) {
    if (export->out.bytes.failed) return fail_memory(error);
    for (struct slice rest = buffer_slice(&export->out.bytes); rest.length > 0;) {
        ssize_t put = write(export->fd, rest.data, rest.length);
        if (put < 0 && errno != EINTR) return fail_errno(error, "cannot write the export");
        if (put > 0) rest = slice_after(rest, (size_t)put);
    }
    export->out.bytes.length = 0;
    return true;
}

static bool add_entry(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct export *export = context;
    export->format->add(export, db, entry);
    progress_count(&export->progress);
    return export->out.bytes.length < WRITTEN_AT_ONCE || write_out(export, error);
}

static bool export_to(int fd, const struct frozen *file, const struct format *format, bool is_raw,
                      struct error *error) {
    struct frozen_totals totals = frozen_totals(file);
    size_t tables = file->header.table_count;
    struct export export = {.format = format,
                            .fd = fd,
                            .is_raw = is_raw,
                            .progress = progress_start("Exporting", totals.keys),
                            .has_databases = tables > 0 && file->tables[tables - 1].db > 0,
                            .has_deadlines = totals.with_deadline > 0};
    if (isatty(fd)) export.progress.next_us = INT64_MAX; /* the export itself shows progress */
    if (format->start) format->start(&export);
    bool exported = frozen_stream(file->fd, &file->header, file->name, NULL,
                                  (struct entry_sink){add_entry, &export}, error);
    progress_end(&export.progress);
    if (exported && format->end) format->end(&export);
    exported = exported && write_out(&export, error);
    buffer_release(&export.out.bytes);
    return exported;
}

static bool export_to_path(const struct options *options, const struct frozen *file,
                           const struct format *format, struct error *error) {
    struct target target;
    struct draft draft = {.fd = -1};
    bool exported =
        target_open(&target, options->output, file->fd, error) && draft_open(&draft, target.directory, error);
    if (exported) target_guard(&draft);
    exported = exported && export_to(draft.fd, file, format, options->raw, error) &&
               draft_publish(&draft, target.name, error);
    draft_close(&draft);
    target_close(&target);
    return exported;
}

enum outcome run_export(const struct options *options, struct error *error) {
    const char *extension = options->output ? strrchr(options->output, '.') : NULL;
    const char *name = options->format ? options->format : extension ? extension + 1 : "";
    const struct format *format = formats;
    while (format < formats + COUNT_OF(formats) && !slice_is(slice_of(name), format->name)) format++;
    if (format == formats + COUNT_OF(formats))
        return outcome_of(fail(error, "export needs --format csv, jsonl, resp or rdb"));

    struct frozen *file = snapshot_open(options->operands[0], error);
    bool to_stdout = !options->output || strcmp(options->output, "-") == 0;
    bool exported = file && (to_stdout ? export_to(STDOUT_FILENO, file, format, options->raw, error)
                                       : export_to_path(options, file, format, error));
    frozen_release(file);
    return outcome_of(exported);
}
