#include "storage/sink.h"

bool sink_add_from(struct entry_sink sink, unsigned db, const struct entry *entry, struct input *value,
                   struct error *error) {
    if (sink.add_from && entry->value.length > SINK_MOST_GATHERED)
        return sink.add_from(sink.context, db, entry, value, error);
    struct entry whole = *entry;
    if (!input_need(value, entry->value.length)) return fail(error, "a collection ends too soon");
    whole.value = input_take(value, entry->value.length);
    return sink.add(sink.context, db, &whole, error);
}
