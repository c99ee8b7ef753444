#include <stdio.h>
#include <unistd.h>

#include "common/words.h"
#include "storage/frozen/walk.h"
#include "tools/files.h"
#include "tools/text/json_writer.h"
#include "tools/tool.h"

static bool print_json(const struct frozen_record *record, struct error *error) {
    struct buffer line = {0};
    json_append_entry(&line, record->db, &record->entry);
    bool fitted = !line.failed;
    if (fitted) fwrite(line.data, 1, line.length, stdout);
    buffer_release(&line);
    return fitted || fail_memory(error);
}

static void print_string(struct slice value) {
    fwrite(value.data, 1, value.length, stdout);
    if (isatty(STDOUT_FILENO)) putchar('\n'); /* a pipe gets the value and nothing else */
}

/* A collection is printed only on request, since a script could not tell its text from a string. */
static bool print_value(const struct frozen *file, struct frozen_record *record, bool as_json,
                        struct error *error) {
    const struct entry *entry = &record->entry;
    if (entry->type != TYPE_STRING && !as_json)
        return fail(error, "%s is a %s, not a string; --json prints it", word_excerpt(entry->key).text,
                    type_name(entry->type));
    struct buffer value = {0};
    enum status status = frozen_load_value(file->fd, &file->header, record, &value);
    bool printed = true;
    if (status != STATUS_OK)
        printed = frozen_explain(status, file->name, 0, error);
    else if (as_json)
        printed = print_json(record, error);
    else
        print_string(entry->value);
    buffer_release(&value);
    return printed;
}

enum outcome run_get(const struct options *options, struct error *error) {
    struct frozen *file = snapshot_open(options->operands[0], error);
    if (!file) return OUTCOME_ERROR;
    const struct frozen_table *table = frozen_table_of(file, (unsigned)MAX(options->db, 0));
    struct buffer head = {0};
    struct frozen_record record;
    enum status status =
        table ? frozen_find(file, table, slice_of(options->operands[1]), &head, &record) : STATUS_MISSING;
    enum outcome outcome = OUTCOME_NO;
    if (status == STATUS_OK)
        outcome = outcome_of(print_value(file, &record, options->json, error));
    else if (status != STATUS_MISSING)
        outcome = outcome_of(frozen_explain(status, file->name, 0, error));
    buffer_release(&head);
    frozen_release(file);
    return outcome;
}
