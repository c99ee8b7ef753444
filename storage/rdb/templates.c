#include "storage/rdb/templates.h"

#include "storage/rdb/compact.h"

void rdb_templates_release(struct rdb_templates *templates) {
    if (templates->by_number) assembler_deinit(&templates->assembler);
    templates->by_number = NULL;
}

static void append_field(struct rdb_decoder *decoder, struct buffer *fields, struct slice field) {
    struct item item = item_of(field);
    size_t size = item_size(&item);
    if (fields->length + size > MAX_STRING_BYTES) rdb_reject(decoder, "a template is longer than 512 MB");
    if (rdb_reserve(decoder, fields, size)) buffer_extend_to(fields, item_store(buffer_end(fields), &item));
}

static void read_counted_fields(struct rdb_decoder *decoder, struct buffer *fields, struct buffer *scratch) {
    for (uint64_t count = rdb_read_length(decoder); count > 0 && !decoder->problem; count--)
        append_field(decoder, fields, rdb_read_string(decoder, scratch));
}

static struct slice name_of(const uint64_t *number) {
    return (struct slice){(const char *)number, sizeof *number};
}

void rdb_read_template(struct rdb_decoder *decoder, struct rdb_templates *templates, struct buffer *scratch) {
    if (!templates->by_number) {
        assembler_init(&templates->assembler);
        templates->by_number = assembler_start(&templates->assembler, TYPE_HASH);
    }
    uint64_t number = rdb_read_length(decoder);
    struct buffer fields = {0};
    read_counted_fields(decoder, &fields, scratch);
    struct element added = {.member = name_of(&number), .value = buffer_slice(&fields)};
    enum put_result result = editor_put(templates->by_number, &added);
    if (templates->by_number->status != STATUS_OK) rdb_run_out_of_memory(decoder);
    if (result != PUT_ADDED) rdb_reject(decoder, "two templates have the same number");
    buffer_release(&fields);
}

struct slice rdb_find_template(struct rdb_decoder *decoder, struct rdb_templates *templates,
                               uint64_t number) {
    struct element found;
    if (templates && templates->by_number &&
        collection_find(&templates->by_number->collection, name_of(&number), &found))
        return found.value;
    rdb_reject(decoder, "a hash uses a template that is missing");
    return SLICE("");
}

struct slice rdb_read_own_template(struct rdb_decoder *decoder, struct buffer *fields,
                                   struct buffer *scratch) {
    enum { IN_LISTPACK, COUNTED };
    uint64_t form = rdb_read_length(decoder);
    if (form == IN_LISTPACK) {
        struct rdb_items items = rdb_read_items(decoder, RDB_LISTPACK, scratch);
        char digits[INT64_TEXT_MAX];
        for (struct slice field; rdb_items_next(&items, digits, &field);)
            append_field(decoder, fields, field);
    } else if (form == COUNTED) {
        read_counted_fields(decoder, fields, scratch);
    } else {
        rdb_reject(decoder, "a template is malformed");
    }
    return buffer_slice(fields);
}
