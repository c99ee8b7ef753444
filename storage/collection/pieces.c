#include "storage/collection/pieces.h"

#include "storage/collection/packed.h"

static bool add_whole(void *context, unsigned db, const struct entry *entry, struct error *error) {
    const struct piece_sink *sink = context;
    struct piece piece = {.db = db, .entry = entry, .number = 1, .count = 1};
    if (entry->type == TYPE_STRING) return sink->add(sink->context, &piece, error);

    struct collection collection;
    struct collection_walk walk;
    collection_view(&collection, entry);
    collection_walk_start(&walk, &collection, 0, collection.count, FORWARD);
    for (piece.count = collection.count; collection_walk_next(&walk, &piece.element); piece.number++)
        if (!sink->add(sink->context, &piece, error)) return false;
    return true;
}

static bool fail_to_read(const struct input *value, const struct entry *entry, struct error *error) {
    error_set(error, value->failure, "cannot read a large %s", type_name(entry->type));
    return false;
}

static bool add_from(void *context, unsigned db, const struct entry *entry, struct input *value,
                     struct error *error) {
    const struct piece_sink *sink = context;
    struct flat_reader reader;
    if (!flat_reader_start(&reader, value, entry->type)) return fail_to_read(value, entry, error);
    struct piece piece = {.db = db, .entry = entry, .number = 1, .count = reader.count};
    for (; reader.left > 0; piece.number++) {
        if (!flat_reader_next(&reader, &piece.element)) return fail_to_read(value, entry, error);
        if (!sink->add(sink->context, &piece, error)) return false;
    }
    return true;
}

struct entry_sink sink_in_pieces(struct piece_sink *pieces) {
    return (struct entry_sink){.add = add_whole, .context = pieces, .add_from = add_from};
}
