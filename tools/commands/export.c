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
#include "tools/text/resp_writer.h"
#include "tools/text/rows.h"
#include "tools/types.h"

#define WRITTEN_AT_ONCE (256 * KIB)

struct export {
    const struct format *format;
    int fd;
    struct reply out; /* every format gathers in its bytes */
    struct progress progress;
    struct rdb_writer rdb;
    struct resp_writer resp;
    bool is_raw, has_databases, has_deadlines;
    uint64_t defused, not_utf8; /* cells */
};

/* A format has one of the two ways to add. */
struct format {
    const char *name;
    void (*start)(struct export *export); /* may be NULL, like `end` */
    void (*add)(struct export *export, unsigned db, const struct entry *entry);
    void (*add_piece)(struct export *export, const struct piece *piece);
    void (*end)(struct export *export);
    bool holds_only_strings;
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

static void add_resp(struct export *export, const struct piece *piece) {
    resp_write_piece(&export->resp, &export->out, piece);
}

static void start_rdb(struct export *export) {
    export->rdb = rdb_write_start(&export->out.bytes);
}

static void add_rdb(struct export *export, const struct piece *piece) {
    rdb_write_piece(&export->rdb, piece);
}

static void end_rdb(struct export *export) {
    rdb_write_end(&export->rdb);
}

static const struct format formats[] = {
    {"csv", .start = start_csv, .add = add_csv, .end = end_csv, .holds_only_strings = true},
    {"jsonl", .add = add_json},
    {"resp", .add_piece = add_resp},
    {"rdb", .start = start_rdb, .add_piece = add_rdb, .end = end_rdb},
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

static bool write_out_if_full(struct export *export, struct error *error) {
    return export->out.bytes.length < WRITTEN_AT_ONCE || write_out(export, error);
}

static bool add_entry(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct export *export = context;
    export->format->add(export, db, entry);
    progress_count(&export->progress);
    return write_out_if_full(export, error);
}

static bool add_piece(void *context, const struct piece *piece, struct error *error) {
    struct export *export = context;
    export->format->add_piece(export, piece);
    if (piece_is_last(piece)) progress_count(&export->progress);
    return write_out_if_full(export, error);
}

static bool is_string(void *context, struct frozen_record *record) {
    (void)context;
    return record->entry.type == TYPE_STRING;
}

static bool add_all(struct export *export, const struct frozen *file, bool skips_collections,
                    struct error *error) {
    struct piece_sink pieces = {add_piece, export};
    struct entry_sink sink =
        export->format->add ? (struct entry_sink){add_entry, export} : sink_in_pieces(&pieces);
    return frozen_stream(file->fd, &file->header, file->name, skips_collections ? is_string : NULL, sink,
                         error);
}

static bool export_to(int fd, const struct frozen *file, const struct format *format,
                      const struct options *options, struct error *error) {
    struct frozen_totals totals = frozen_totals(file);
    size_t tables = file->header.table_count;
    struct export export = {.format = format,
                            .fd = fd,
                            .is_raw = options->raw,
                            .progress = progress_start("Exporting", totals.keys),
                            .has_databases = tables > 0 && file->tables[tables - 1].db > 0,
                            .has_deadlines = totals.with_deadline > 0};
    if (isatty(fd)) export.progress.next_us = INT64_MAX; /* the export itself shows progress */
    if (format->start) format->start(&export);
    bool exported = add_all(&export, file, options->skip_collections, error);
    progress_end(&export.progress);
    if (exported && format->end) format->end(&export);
    exported = exported && write_out(&export, error);
    resp_writer_release(&export.resp);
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
    exported = exported && export_to(draft.fd, file, format, options, error) &&
               draft_publish(&draft, target.name, error);
    draft_close(&draft);
    target_close(&target);
    return exported;
}

/* This comes first, since a part of the keys that had gone down a pipe could pass for all of them. */
static bool check_collections(const struct options *options, const struct frozen *file,
                              const struct format *format, struct error *error) {
    struct type_counts types;
    struct error collections;
    if (!format->holds_only_strings && !options->skip_collections) return true;
    if (!count_types(file, &types, error)) return false;
    if (!describe_collections(&types, &collections)) return true;
    if (!options->skip_collections)
        return fail(error,
                    "%s holds only strings, and %s has collections (%s); --format jsonl holds them, and "
                    "--skip-collections leaves them out",
                    format->name, file->name, collections.text);
    fprintf(stderr, "firn-snapshot: leaving out %s\n", collections.text);
    return true;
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
    bool exported = file && check_collections(options, file, format, error) &&
                    (to_stdout ? export_to(STDOUT_FILENO, file, format, options, error)
                               : export_to_path(options, file, format, error));
    frozen_release(file);
    return outcome_of(exported);
}
