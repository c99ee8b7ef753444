#include <inttypes.h>
#include <stdio.h>

#include "common/words.h"
#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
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
    struct progress *progress;
};

static void report(struct pass *pass, char mark, unsigned db, struct slice key, const char *what) {
    progress_end(pass->progress);
    pass->line.length = 0;
    word_append_quoted(&pass->line, key);
    printf("%c db%u %s%s\n", mark, db, buffer_text(&pass->line), what);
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
    } else if (pass->reports_changes) {
        bool same_value = slice_equals(entry->value, record.entry.value),
             same_deadline = entry->deadline == record.entry.deadline;
        pass->changed += !same_value || !same_deadline;
        if (!same_value || !same_deadline)
            report(pass, '~', db, entry->key,
                   same_value      ? " (deadline)"
                   : same_deadline ? " (value)"
                                   : " (value and deadline)");
    }
    return !pass->line.failed || fail_memory(error);
}

static bool run_pass(const struct frozen *file, struct pass *pass, struct error *error) {
    bool compared =
        frozen_stream(file->fd, &file->header, file->name, NULL, (struct entry_sink){compare, pass}, error);
    progress_end(pass->progress);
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
