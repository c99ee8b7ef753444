#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/number.h"
#include "storage/log/format.h"
#include "storage/rdb/rdb.h"
#include "tools/aof_parts.h"
#include "tools/files.h"
#include "tools/progress.h"
#include "tools/text/rows.h"

enum format { FORMAT_UNKNOWN, FORMAT_CSV, FORMAT_TSV, FORMAT_JSON_LINES, FORMAT_RDB };

struct build {
    const struct options *options;
    const char *input_name;
    struct builder *builder;
    struct rows rows;
    struct rdb_summary rdb;
    struct buffer key;
    struct progress progress;
};

static bool place(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct build *build = context;
    struct entry placed = *entry;
    if (build->options->prefix) {
        build->key.length = 0;
        buffer_append(&build->key, slice_of(build->options->prefix));
        buffer_append(&build->key, entry->key);
        if (build->key.failed) return fail_memory(error);
        placed.key = buffer_slice(&build->key);
    }
    progress_count(&build->progress);
    return builder_add(build->builder, build->options->db >= 0 ? (unsigned)build->options->db : db, &placed,
                       error);
}

static enum format format_named(const char *name) {
    struct slice word = slice_of(name);
    if (slice_is(word, "jsonl") || slice_is(word, "ndjson") || slice_is(word, "json"))
        return FORMAT_JSON_LINES;
    return slice_is(word, "csv")   ? FORMAT_CSV
           : slice_is(word, "tsv") ? FORMAT_TSV
           : slice_is(word, "rdb") ? FORMAT_RDB
                                   : FORMAT_UNKNOWN;
}

static bool refuse_other_files(struct input *input, struct error *error) {
    const struct {
        struct slice magic;
        const char *advice;
    } kinds[] = {
        {SLICE(FROZEN_MAGIC), "it is a Firn snapshot already"},
        {SLICE(LOG_MAGIC), "it is a Firn write log"},
        {SLICE("\x1f\x8b"),
         "it is compressed; pipe it in, as in: zcat FILE | firn-snapshot build - -o OUT.fks"},
        {SLICE("PK\3\4"), "it is a ZIP archive or a workbook; save the sheet as CSV"},
    };
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (slice_starts_with(input->rest, kinds[i].magic)) return fail(error, "%s", kinds[i].advice);
    return !rdb_commands_are_next(input) ||
           fail(error, "it is RESP or Redis's append-only file; give an RDB file, as redis-cli --rdb writes");
}

static bool looks_like_json(struct slice start) {
    start = trimmed(start);
    if (!slice_starts_with(start, SLICE("{")) && !slice_starts_with(start, SLICE("["))) return false;
    start = trimmed(slice_after(start, 1));
    return start.length > 0 && (start.data[0] == '"' || start.data[0] == '{');
}

static bool read_text(struct build *build, struct input *input, enum format format, struct error *error) {
    struct text text;
    if (!text_open(&text, input, build->options->encoding, error)) return false;
    build->rows.text = &text;
    struct slice line;
    for (int64_t skipped = 0; skipped < build->options->skip_lines && text_take_line(&text, &line);)
        skipped++;
    input_need(text.input, KIB);
    bool is_json =
        format == FORMAT_JSON_LINES || (!build->options->format && looks_like_json(text.input->rest));
    bool read = is_json ? read_json_lines(&build->rows, error)
                        : read_table(&build->rows, format == FORMAT_TSV ? '\t' : 0, error);
    text_close(&text);
    return read;
}

/* The files beside an RDB say more than it does: they may be empty, and a replica's RDB may be unmarked. */
static enum rdb_commands find_commands(const char *path, enum rdb_commands declared) {
    enum aof_parts parts = aof_parts_beside(path);
    if (declared == RDB_COMMANDS_FOLLOW || parts == AOF_PARTS_NOT_FOUND) return declared;
    return parts == AOF_PARTS_EMPTY ? RDB_NO_COMMANDS : RDB_COMMANDS_ELSEWHERE;
}

static bool read_rdb(struct build *build, struct input *input, struct error *error) {
    const struct options *options = build->options;
    struct error others;
    if (options->key_column || options->value_column || options->ttl_column)
        return fail(error, "an RDB file has no columns for --key, --value or --ttl");
    if (!rdb_read_without_commands(input, build->rows.now_ms, build->rows.sink, &build->rdb, error))
        return false;
    enum rdb_commands commands = find_commands(options->operands[0], build->rdb.commands);
    if (!options->skip_aof_commands && !rdb_refuse_commands(commands, error)) return false;
    const char *kind = commands == RDB_NO_COMMANDS ? "RDB" : "an append-only file's RDB without its commands";
    build->rows.expired = build->rdb.expired;
    error_set(&build->rows.reading, 0, "%s", kind);
    if (!rdb_describe_others(&build->rdb, false, &others)) return true;
    error_set(&build->rows.reading, 0, "%s, skipping %s", kind, others.text);
    return options->skip_other_types ||
           fail(error, "it holds what Firn lacks (%s); --skip-other-types leaves those out", others.text);
}

static bool read_input(struct build *build, struct input *input, struct error *error) {
    const char *given = build->options->format, *extension = strrchr(build->options->operands[0], '.');
    enum format format = given       ? format_named(given)
                         : extension ? format_named(extension + 1)
                                     : FORMAT_UNKNOWN;
    if (given && format == FORMAT_UNKNOWN) return fail(error, "--format takes csv, tsv, jsonl or rdb");
    input_need(input, 16);
    errno = input->failure;
    if (input->failure) return fail_errno(error, "cannot read it");
    if (!given && (slice_starts_with(input->rest, SLICE(RDB_MAGIC "00")) ||
                   slice_starts_with(input->rest, SLICE(RDB_VALKEY_MAGIC "0"))))
        format = FORMAT_RDB;
    if (!given && !refuse_other_files(input, error)) return false;
    return format == FORMAT_RDB ? read_rdb(build, input, error) : read_text(build, input, format, error);
}

static void summarize(const struct build *build) {
    struct builder_summary summary = builder_summary(build->builder);
    printf("Read %s as %s.\n", build->input_name, build->rows.reading.text);
    unread_report(&build->rows.unread, build->options->ttl_column != NULL);
    if (summary.keys == 0)
        fprintf(stderr,
                "firn-snapshot: warning: the input has no keys, so restoring %s would empty a server\n",
                build->options->output);
    if (build->rdb.was_importing_slots)
        fputs("firn-snapshot: warning: Valkey saved this file while slots were moving in, so it may hold "
              "some of another node's keys\n",
              stderr);
    if (summary.duplicates) printf("Dropped %s.\n", quantity(summary.duplicates, "duplicate").text);
    if (build->rows.expired)
        printf("Left out %s that had expired.\n", quantity(build->rows.expired, "key").text);
    if (build->rdb.empty) printf("Left out %s.\n", quantity(build->rdb.empty, "empty collection").text);
    printf("Wrote %s: %s, %" PRIu64 " bytes.\n", build->options->output, quantity(summary.keys, "key").text,
           summary.file_size);
}

static bool build_into(const struct target *target, const struct options *options, struct input *input,
                       struct error *error) {
    struct random random = random_from_system();
    struct build build = {.options = options,
                          .input_name = input->fd == STDIN_FILENO ? "standard input" : options->operands[0],
                          .progress = progress_start("Reading", 0)};
    build.rows = (struct rows){.options = options, .now_ms = wall_ms(), .sink = {place, &build}};
    build.builder = target_builder(target,
                                   (struct builder_options){.random = &random,
                                                            .instant_ms = build.rows.now_ms,
                                                            .on_duplicate = options->on_duplicate},
                                   error);
    if (!build.builder) return false;

    bool built = read_input(&build, input, error) || fail(error, "%s: %s", build.input_name, error->text);
    progress_move_on(&build.progress, "Indexing");
    built = built && builder_finish(build.builder, target->name, error);
    progress_end(&build.progress);
    if (built)
        summarize(&build);
    else if (builder_summary(build.builder).refused_duplicate)
        error_set(error, 0, "%s: %s; --on-duplicate first or last keeps one", build.input_name, error->text);
    builder_destroy(build.builder);
    buffer_release(&build.key);
    return built;
}

enum outcome run_build(const struct options *options, struct error *error) {
    const char *path = options->operands[0];
    struct input input =
        input_from_fd(strcmp(path, "-") == 0 ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC));
    if (input.fd < 0) return outcome_of(fail_errno(error, "cannot open %s", path));
    struct target target;
    bool built =
        target_open(&target, options->output, input.fd, error) && build_into(&target, options, &input, error);
    target_close(&target);
    close(input.fd);
    input_deinit(&input);
    return outcome_of(built);
}
