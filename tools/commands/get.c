#include <stdio.h>
#include <unistd.h>

#include "storage/frozen/walk.h"
#include "tools/files.h"
#include "tools/tool.h"

enum outcome run_get(const struct options *options, struct error *error) {
    struct frozen *file = snapshot_open(options->operands[0], error);
    if (!file) return OUTCOME_ERROR;
    const struct frozen_table *table = frozen_table_of(file, (unsigned)MAX(options->db, 0));
    struct buffer head = {0}, value = {0};
    struct frozen_record record;
    enum status status =
        table ? frozen_find(file, table, slice_of(options->operands[1]), &head, &record) : STATUS_MISSING;
    if (status == STATUS_OK) status = frozen_load_value(file->fd, &file->header, &record, &value);
    if (status == STATUS_OK) {
        fwrite(record.entry.value.data, 1, record.entry.value.length, stdout);
        if (isatty(STDOUT_FILENO)) putchar('\n'); /* a pipe gets the value and nothing else */
    } else if (status != STATUS_MISSING) {
        frozen_explain(status, file->name, 0, error);
    }
    buffer_release(&head);
    buffer_release(&value);
    frozen_release(file);
    return status == STATUS_OK ? OUTCOME_YES : status == STATUS_MISSING ? OUTCOME_NO : OUTCOME_ERROR;
}
