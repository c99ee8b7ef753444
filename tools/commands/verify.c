/* Every byte of either kind of file is under some checksum, or has a value that is known. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/number.h"
#include "common/words.h"
#include "storage/frozen/check.h"
#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
#include "storage/log/reader.h"
#include "tools/contents.h"
#include "tools/files.h"
#include "tools/progress.h"
#include "tools/tool.h"

struct lookups {
    struct frozen *file;
    struct buffer scratch;
    struct assembler assembler;
    struct progress progress;
    uint64_t seen[MAX_DATABASES];
};

static bool look_up(struct lookups *lookups, unsigned db, const struct entry *entry, struct error *fault) {
    const struct frozen_table *table = frozen_table_of(lookups->file, db);
    struct frozen_record found;
    return (table && frozen_find(lookups->file, table, entry->key, &lookups->scratch, &found) == STATUS_OK &&
            found.ordinal == lookups->seen[db]++) ||
           fail(fault, "%s is damaged: its index does not lead to the key %s", lookups->file->name,
                word_excerpt(entry->key).text);
}

static bool check_members(struct lookups *lookups, const struct entry *entry, struct error *fault) {
    struct flaws flaws;
    if (!contents_find_flaws(&lookups->assembler, entry, &flaws))
        return frozen_explain(STATUS_NO_MEMORY, lookups->file->name, 0, fault);
    if (flaws.repeats == 0 && !flaws.is_out_of_order) return true;
    return fail(fault, "%s is damaged: the %s %s %s", lookups->file->name, type_name(entry->type),
                word_excerpt(entry->key).text, flaws.repeats > 0 ? "has a member twice" : "is out of order");
}

static bool check_record(void *context, unsigned db, const struct entry *entry, struct error *fault) {
    struct lookups *lookups = context;
    progress_count(&lookups->progress);
    return look_up(lookups, db, entry, fault) && check_members(lookups, entry, fault);
}

static bool check_records(struct frozen *file, struct error *fault) {
    uint64_t keys = frozen_totals(file).keys;
    struct lookups lookups = {.file = file, .progress = progress_start("Verifying", keys)};
    assembler_init(&lookups.assembler);
    bool sound = frozen_stream(file->fd, &file->header, file->name, NULL,
                               (struct entry_sink){check_record, &lookups}, fault);
    progress_end(&lookups.progress);
    assembler_deinit(&lookups.assembler);
    buffer_release(&lookups.scratch);
    return sound && (lookups.progress.done == keys ||
                     fail(fault, "%s is damaged: it has %" PRIu64 " of its %s", file->name,
                          lookups.progress.done, quantity(keys, "key").text));
}

static bool verify_snapshot(int fd, const char *path, struct error *fault) {
    struct frozen *file = frozen_open(dup(fd), path, fault);
    bool sound = file && frozen_check_structure(file, NULL, fault) && check_records(file, fault);
    if (sound)
        printf("%s is sound: every checksum is right, and the index leads to its %s.\n", path,
               quantity(frozen_totals(file).keys, "key").text);
    frozen_release(file);
    return sound;
}

static bool verify_log(int fd, const char *path, struct error *fault) {
    struct log_reader reader;
    if (!log_reader_open(&reader, fd, path, fault)) return false;
    enum log_frame_kind kind;
    struct slice payload;
    enum log_read result;
    uint64_t effects = 0;
    while ((result = log_reader_next(&reader, &kind, &payload)) == LOG_READ_FRAME)
        effects += log_count_effects(payload);
    struct quantity writes = quantity(effects, "write");
    if (result == LOG_READ_END)
        printf("%s is sound: %s.\n", path, writes.text);
    else if (result == LOG_READ_FAILED)
        error_set(fault, errno, "cannot read %s", path);
    else if (result == LOG_READ_DAMAGED)
        error_set(fault, 0, "%s is damaged at byte %" PRIu64 ", after %s", path, reader.offset, writes.text);
    else
        error_set(fault, 0,
                  "%s has a torn tail at byte %" PRIu64 ", after %s; the server cuts that off by itself",
                  path, reader.offset, writes.text);
    log_reader_close(&reader);
    return result == LOG_READ_END;
}

enum outcome run_verify(const struct options *options, struct error *error) {
    const char *path = options->operands[0];
    int fd = file_open_regular(AT_FDCWD, path, 0, error);
    if (fd < 0) return OUTCOME_ERROR;
    struct error fault;
    bool sound = (is_log_file(fd) ? verify_log : verify_snapshot)(fd, path, &fault);
    if (!sound) fprintf(stderr, "firn-snapshot: %s\n", fault.text);
    close(fd);
    return sound ? OUTCOME_YES : OUTCOME_NO;
}
