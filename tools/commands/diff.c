#include <inttypes.h>
#include <stdio.h>

#include "common/words.h"
#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
#include "tools/contents.h"
#include "tools/files.h"
#include "tools/progress.h"
#include "tools/tool.h"

/* One file's keys, looked up in the other. */
struct pass {
    struct frozen *other;
    char absent_mark;
    bool reports_changes;
    uint64_t absent, changed;
    struct buffer head, value, line;
    struct assembler assembler;
    struct progress *progress;
};

static void report(struct pass *pass, char mark, unsigned db, struct slice key, const char *what) {
    progress_end(pass->progress);
    pass->line.length = 0;
    word_append_quoted(&pass->line, key);
    printf("%c db%u %s%s\n", mark, db, buffer_text(&pass->line), what);
}

/* False when memory has run out. */
static bool report_any_change(struct pass *pass, unsigned db, const struct entry *old,
                              const struct entry *new) {
    bool same_value = false, same_deadline = old->deadline == new->deadline;
    if (old->type == new->type && !contents_compare(&pass->assembler, old, new, &same_value)) return false;
    if (same_value && same_deadline) return true;

    char what[64];
    const char *and_deadline = same_deadline ? "" : " and deadline";
    if (old->type != new->type)
        snprintf(what, sizeof what, " (type%s: %s to %s)", and_deadline, type_name(old->type),
                 type_name(new->type));
    else if (!same_value)
        snprintf(what, sizeof what, " (value%s)", and_deadline);
    else
        snprintf(what, sizeof what, " (deadline)");
    pass->changed++;
    report(pass, '~', db, old->key, what);
    return true;
}

static bool compare(void *context, unsigned db, const struct entry *entry, struct error *error) {
    struct pass *pass = context;
    const struct frozen_table *table = frozen_table_of(pass->other, db);
    struct frozen_record record;
    enum status status =
        table ? frozen_find(pass->other, table, entry->key, &pass->head, &record) : STATUS_MISSING;
    if (status == STATUS_OK && pass->reports_changes)
        status = frozen_load_value(pass->other->fd, &pass->other->header, &record, &pass->value);
    progress_count(pass->progress);
    if (status == STATUS_MISSING) {
        pass->absent++;
        report(pass, pass->absent_mark, db, entry->key, "");
    } else if (status != STATUS_OK) {
        return frozen_explain(status, pass->other->name, 0, error);
    } else if (pass->reports_changes && !report_any_change(pass, db, entry, &record.entry)) {
        return fail_memory(error);
    }
    return !pass->line.failed || fail_memory(error);
}

static bool run_pass(const struct frozen *file, struct pass *pass, struct error *error) {
    assembler_init(&pass->assembler);
    bool compared =
        frozen_stream(file->fd, &file->header, file->name, NULL, (struct entry_sink){compare, pass}, error);
    progress_end(pass->progress);
    assembler_deinit(&pass->assembler);
    buffer_release(&pass->head);
    buffer_release(&pass->value);
    buffer_release(&pass->line);
    return compared;
}

static enum outcome diff(struct frozen *old, struct frozen *new, struct error *error) {
    struct progress progress = progress_start("Comparing", frozen_totals(old).keys + frozen_totals(new).keys);
    struct pass forward = {.other = new, .absent_mark = '-', .reports_changes = true, .progress = &progress};
    struct pass backward = {.other = old, .absent_mark = '+', .progress = &progress};
    if (!run_pass(old, &forward, error) || !run_pass(new, &backward, error)) return OUTCOME_ERROR;
    printf("%" PRIu64 " added, %" PRIu64 " removed, %" PRIu64 " changed\n", backward.absent, forward.absent,
           forward.changed);
    return backward.absent + forward.absent + forward.changed == 0 ? OUTCOME_YES : OUTCOME_NO;
}

enum outcome run_diff(const struct options *options, struct error *error) {
    struct frozen *old = snapshot_open(options->operands[0], error),
                  *new = old ? snapshot_open(options->operands[1], error) : NULL;
    enum outcome outcome = new ? diff(old, new, error) : OUTCOME_ERROR;
    frozen_release(old);
    frozen_release(new);
    return outcome;
}
