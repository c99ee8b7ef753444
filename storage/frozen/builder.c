/* When an index cannot be built, because a key came twice or a function was unlucky, the records are read
 * back and added again over themselves: without the duplicates, and under new functions where needed. That
 * is safe in place, since the writer never passes the reader. */
#include "storage/frozen/builder.h"

#include <assert.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/input.h"
#include "common/words.h"
#include "storage/frozen/index.h"
#include "storage/frozen/walk.h"

struct part {
    struct frozen_table table;
    struct sorter sorter;
    int128 deadline_sum;
    uint64_t *dropped; /* duplicates, by ordinal; NULL while there are none */
};

enum builder_state { BUILDER_OPEN, BUILDER_FINISHED, BUILDER_FAILED };

struct builder {
    enum builder_state state;
    struct builder_options options;
    struct builder_summary summary;
    struct frozen_header header;
    int64_t started_us;
    struct draft draft;
    struct file_writer out;
    struct buffer checks; /* of an outlying value */
    struct spill spill;
    unsigned db_limit;
    struct part *parts[MAX_DATABASES]; /* NULL for a database that has had no key */
};

struct builder *builder_create(const struct builder_options *options, struct error *error) {
    struct builder *builder = calloc(1, sizeof *builder);
    if (!builder) {
        error_set(error, ENOMEM, "cannot start a snapshot");
        return NULL;
    }
    if (!draft_open(&builder->draft, options->directory, error)) {
        free(builder);
        return NULL;
    }
    builder->options = *options;
    builder->header.version = FROZEN_VERSION;
    builder->header.log_sequence = options->log_sequence;
    builder->header.position = options->position;
    builder->header.id = options->id ? options->id : random_identity(options->random);
    builder->header.salt = random_identity(options->random);
    builder->header.instant_ms = options->instant_ms;
    builder->started_us = monotonic_us();
    builder->out = (struct file_writer){.fd = builder->draft.fd, .flushed = FROZEN_HEADER_BYTES};
    builder->spill = spill_in(options->directory);
    return builder;
}

void builder_destroy(struct builder *builder) {
    if (!builder) return;
    for (unsigned db = 0; db < builder->db_limit; db++) {
        if (!builder->parts[db]) continue;
        sorter_deinit(&builder->parts[db]->sorter);
        free(builder->parts[db]->dropped);
        free(builder->parts[db]);
    }
    spill_close(&builder->spill);
    buffer_release(&builder->out.buffer);
    buffer_release(&builder->checks);
    draft_close(&builder->draft);
    free(builder);
}

static void draw_functions(struct builder *builder, struct frozen_table *table) {
    hash_draw(&table->first, builder->options.random);
    hash_draw_words(builder->options.random, table->second, COUNT_OF(table->second));
    table->first_draws++;
}

static struct part *part_of(struct builder *builder, unsigned db) {
    if (LIKELY(builder->parts[db] != NULL)) return builder->parts[db];
    struct part *part = calloc(1, sizeof *part);
    if (!part) return NULL;
    part->table.db = db;
    draw_functions(builder, &part->table);
    builder->db_limit = MAX(builder->db_limit, db + 1);
    return builder->parts[db] = part;
}

static struct excerpt key_for_error(const struct builder *builder, struct slice key) {
    return builder->options.hides_keys ? (struct excerpt){"(redacted)"} : word_excerpt(key);
}

static bool append_outlying(struct builder *builder, struct input *value, size_t length,
                            struct error *error) {
    struct buffer *checks = &builder->checks;
    buffer_rewind(checks, 0);
    if (!buffer_reserve(checks, frozen_checks_size(length))) return fail_memory(error);
    while (length > 0) {
        if (!input_need(value, MIN(length, FROZEN_VALUE_PIECE)))
            return fail(error, "a collection ends too soon");
        size_t at_hand = value->rest.length >= length
                             ? length
                             : value->rest.length / FROZEN_VALUE_PIECE * FROZEN_VALUE_PIECE;
        struct slice pieces = input_take(value, at_hand);
        uint64_t offset = file_writer_offset(&builder->out);
        file_writer_append(&builder->out, pieces);
        for (size_t at = 0; at < pieces.length; at += FROZEN_VALUE_PIECE) {
            struct slice piece = {pieces.data + at, MIN(FROZEN_VALUE_PIECE, pieces.length - at)};
            uint64_t check = frozen_piece_check(piece, builder->header.salt, offset + at);
            buffer_extend_to(checks, store_le(buffer_end(checks), check, FROZEN_PIECE_CHECK_BYTES));
        }
        length -= at_hand;
    }
    file_writer_append(&builder->out, buffer_slice(checks));
    return true;
}

/* An outlying value comes from `value`, or if that is NULL from the entry. */
static bool add_record(struct builder *builder, unsigned db, const struct entry *entry, struct input *value,
                       struct error *error) {
    assert(entry->form != FORM_LARGE);
    if (db >= MAX_DATABASES)
        return fail(error, "database %u is past the last one, %d", db, MAX_DATABASES - 1);
    if (entry->key.length > MAX_STRING_BYTES ||
        (entry->value.length > MAX_STRING_BYTES && entry->form != FORM_FLAT))
        return fail(error, "the key %s or its value is longer than 512 MB",
                    key_for_error(builder, entry->key).text);
    struct part *part = part_of(builder, db);
    if (!part) return fail_memory(error);
    struct frozen_table *table = &part->table;
    if (table->keys == FROZEN_MAX_KEYS) return fail(error, "database %u has more than 2^31 keys", db);

    struct frozen_record record = {.db = db,
                                   .ordinal = (uint32_t)table->keys++,
                                   .entry = *entry,
                                   .offset = file_writer_offset(&builder->out)};
    frozen_head_append(&builder->out.buffer, &record, builder->header.salt);
    file_writer_spill(&builder->out);
    if (frozen_value_is_outlying(entry->value.length)) {
        struct input in_memory = input_from_memory(entry->value);
        if (!append_outlying(builder, value ? value : &in_memory, entry->value.length, error)) return false;
    }
    if (entry->deadline != NO_DEADLINE) {
        table->earliest_deadline =
            table->with_deadline++ ? MIN(table->earliest_deadline, entry->deadline) : entry->deadline;
        part->deadline_sum += entry->deadline;
    }
    struct placed_key placed = {hash_key(&table->first, entry->key), record.offset};
    return file_writer_check(&builder->out, error) &&
           sorter_add(&part->sorter, &builder->spill, placed, error);
}

static bool add_from(void *context, unsigned db, const struct entry *entry, struct input *value,
                     struct error *error) {
    struct builder *builder = context;
    assert(builder->state == BUILDER_OPEN);
    bool added = add_record(builder, db, entry, value, error);
    if (!added) builder->state = BUILDER_FAILED;
    return added;
}

static bool add_whole(void *builder, unsigned db, const struct entry *entry, struct error *error) {
    return add_from(builder, db, entry, NULL, error);
}

bool builder_add(struct builder *builder, unsigned db, const struct entry *entry, struct error *error) {
    return add_whole(builder, db, entry, error);
}

struct entry_sink builder_sink(struct builder *builder) {
    return (struct entry_sink){add_whole, builder, add_from};
}

const struct draft *builder_draft(const struct builder *builder) {
    return &builder->draft;
}

struct builder_summary builder_summary(const struct builder *builder) {
    return builder->summary;
}

static bool drop_duplicate(struct builder *builder, const struct frozen_record twins[2],
                           struct error *error) {
    builder->summary.refused_duplicate = builder->options.on_duplicate == DUPLICATE_FAILS;
    if (builder->summary.refused_duplicate)
        return fail(error, "duplicate key %s in database %u, as its entries %u and %u",
                    key_for_error(builder, twins[0].entry.key).text, twins[0].db, twins[0].ordinal + 1,
                    twins[1].ordinal + 1);
    struct part *part = builder->parts[twins[0].db];
    if (!part->dropped) part->dropped = calloc(1, bitset_bytes(part->table.keys));
    if (!part->dropped) return fail_memory(error);
    bit_set(part->dropped, twins[builder->options.on_duplicate == DUPLICATE_KEEP_FIRST].ordinal);
    builder->summary.duplicates++;
    return true;
}

static bool on_twins(void *context, uint64_t earlier_offset, uint64_t later_offset, struct error *error) {
    struct builder *builder = context;
    struct frozen_walk walks[2];
    struct frozen_record twins[2];
    bool read = true;
    for (size_t i = 0; i < 2; i++) {
        walks[i] = frozen_walk_start(builder->draft.fd, &builder->header);
        walks[i].offset = i == 0 ? earlier_offset : later_offset;
        walks[i].window.read_ahead = 128;
        enum status status = frozen_walk_next(&walks[i], &twins[i]);
        if (status != STATUS_OK) read = frozen_explain(status, "the new snapshot", walks[i].offset, error);
    }
    bool handled = read && (!slice_equals(twins[0].entry.key, twins[1].entry.key) ||
                            drop_duplicate(builder, twins, error));
    frozen_walk_stop(&walks[0]);
    frozen_walk_stop(&walks[1]);
    return handled;
}

/* Pads the records to a whole line and builds every index after them. */
static enum index_result build_indexes(struct builder *builder, struct error *error) {
    static const char padding[FROZEN_LINE_BYTES] = {0};
    struct frozen_header *header = &builder->header;
    header->records_end = file_writer_offset(&builder->out);
    header->descriptors_offset = round_up(header->records_end, FROZEN_LINE_BYTES);
    file_writer_append(&builder->out,
                       (struct slice){padding, header->descriptors_offset - header->records_end});
    if (!file_writer_flush(&builder->out, error)) return INDEX_FAILED;

    enum index_result overall = INDEX_BUILT;
    for (unsigned db = 0; db < builder->db_limit; db++) {
        struct part *part = builder->parts[db];
        if (!part) continue;
        part->table.index_offset = header->descriptors_offset;
        struct index_request request = {builder->draft.fd, header->salt,    &part->table,
                                        &part->sorter,     &builder->spill, builder->options.cancelled,
                                        on_twins,          builder};
        enum index_result result = index_build(&request, error);
        sorter_deinit(&part->sorter);
        if (result == INDEX_FAILED) return result;
        if (result == INDEX_REDRAW) {
            overall = result;
            if (!part->dropped) draw_functions(builder, &part->table);
        }
        header->descriptors_offset = frozen_index_end(&part->table);
    }
    return overall;
}

static bool is_kept(void *context, struct frozen_record *record) {
    const uint64_t *dropped = ((struct builder *)context)->parts[record->db]->dropped;
    return !dropped || !bit_is_set(dropped, record->ordinal);
}

static bool add_again(struct builder *builder, struct error *error) {
    for (unsigned db = 0; db < builder->db_limit; db++) {
        struct part *part = builder->parts[db];
        if (!part) continue;
        part->table.keys = part->table.with_deadline = 0;
        part->table.earliest_deadline = NO_DEADLINE;
        part->deadline_sum = 0;
    }
    builder->out.flushed = FROZEN_HEADER_BYTES;
    builder->spill.size = 0;
    bool added = frozen_stream(builder->draft.fd, &builder->header, "the new snapshot", is_kept,
                               builder_sink(builder), error);
    for (unsigned db = 0; db < builder->db_limit; db++) {
        if (!builder->parts[db]) continue;
        free(builder->parts[db]->dropped);
        builder->parts[db]->dropped = NULL;
    }
    return added;
}

static bool write_descriptors_and_headers(struct builder *builder, struct error *error) {
    struct frozen_header *header = &builder->header;
    char bytes[FROZEN_DESCRIPTOR_BYTES];
    builder->out.flushed = header->descriptors_offset;
    for (unsigned db = 0; db < builder->db_limit; db++) {
        struct part *part = builder->parts[db];
        if (!part) continue;
        if (part->table.with_deadline)
            part->table.mean_deadline = (int64_t)(part->deadline_sum / part->table.with_deadline);
        frozen_table_encode(bytes, &part->table, header->salt);
        file_writer_append(&builder->out, (struct slice){bytes, sizeof bytes});
        header->table_count++;
        builder->summary.keys += part->table.keys;
    }
    header->build_ms = (monotonic_us() - builder->started_us) / 1000;
    header->file_size = builder->summary.file_size = file_writer_offset(&builder->out) + FROZEN_HEADER_BYTES;
    frozen_header_encode(bytes, header);
    file_writer_append(&builder->out, (struct slice){bytes, FROZEN_HEADER_BYTES});
    if (!file_writer_flush(&builder->out, error)) return false;
    return (file_write_at(builder->draft.fd, bytes, FROZEN_HEADER_BYTES, 0) &&
            ftruncate(builder->draft.fd, (off_t)header->file_size) == 0) ||
           fail_errno(error, "cannot write");
}

static bool index_and_publish(struct builder *builder, const char *name, struct error *error) {
    enum index_result result;
    while ((result = build_indexes(builder, error)) == INDEX_REDRAW)
        if (!add_again(builder, error)) return false;
    spill_close(&builder->spill); /* before the kernel takes the trouble to write it to the disk */
    return result == INDEX_BUILT && write_descriptors_and_headers(builder, error) &&
           (!name || draft_publish(&builder->draft, name, error));
}

bool builder_finish(struct builder *builder, const char *name, struct error *error) {
    assert(builder->state == BUILDER_OPEN);
    bool finished = index_and_publish(builder, name, error);
    builder->state = finished ? BUILDER_FINISHED : BUILDER_FAILED;
    return finished;
}

struct draft builder_take_draft(struct builder *builder) {
    assert(builder->state == BUILDER_FINISHED);
    struct draft draft = builder->draft;
    builder->draft.fd = -1;
    return draft;
}
