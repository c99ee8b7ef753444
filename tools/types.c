#include "tools/types.h"

#include <inttypes.h>

#include "storage/frozen/walk.h"

bool count_types(const struct frozen *file, struct type_counts *counts, struct error *error) {
    *counts = (struct type_counts){0};
    struct frozen_walk walk = frozen_walk_start(file->fd, &file->header);
    struct frozen_record record;
    enum status status;
    while ((status = frozen_walk_next(&walk, &record)) == STATUS_OK) counts->keys[record.entry.type]++;
    frozen_walk_stop(&walk);
    return status == STATUS_MISSING || frozen_explain(status, file->name, walk.offset, error);
}

bool describe_collections(const struct type_counts *counts, struct error *description) {
    description->text[0] = '\0';
    for (enum value_type type = TYPE_HASH; type < VALUE_TYPES; type++)
        if (counts->keys[type] > 0)
            error_set(description, 0, "%s%s%" PRIu64 " %s", description->text,
                      description->text[0] ? ", " : "", counts->keys[type], type_name(type));
    return description->text[0] != '\0';
}
