#include "storage/frozen/search.h"

static uint64_t bucket_line_offset(const struct frozen_table *table, uint64_t bucket) {
    return table->index_offset + bucket / FROZEN_BUCKETS_PER_LINE * FROZEN_LINE_BYTES;
}

static uint64_t slot_line_offset(const struct frozen_table *table, uint64_t slot) {
    return frozen_slots_offset(table) + slot / FROZEN_SLOTS_PER_LINE * FROZEN_LINE_BYTES;
}

static ALWAYS_INLINE enum status read_mapped(struct frozen *file, void *to, size_t length, uint64_t offset) {
    return mapping_read(&file->mapping, to, length, offset) ? STATUS_OK : STATUS_DAMAGED;
}

/* For bytes within the file. */
static ALWAYS_INLINE enum status read_bytes(struct frozen *file, void *to, size_t length, uint64_t offset) {
    const struct residency *residency = &file->residency;
    if (LIKELY(length <= PAGE_BYTES && residency_knows(residency, offset) &&
               residency_knows(residency, offset + length - 1)))
        return read_mapped(file, to, length, offset);
    return gate_read(file, to, (struct extent){offset, length});
}

/* A line lies within one page. */
static ALWAYS_INLINE enum status read_line(struct frozen *file, uint64_t offset,
                                           char line[FROZEN_LINE_BYTES]) {
    enum status status = LIKELY(residency_knows(&file->residency, offset))
                             ? read_mapped(file, line, FROZEN_LINE_BYTES, offset)
                             : gate_read(file, line, (struct extent){offset, FROZEN_LINE_BYTES});
    if (UNLIKELY(status != STATUS_OK)) return status;
    return frozen_line_is_sound(line, file->header.salt, offset) ? STATUS_OK : STATUS_DAMAGED;
}

struct bucket {
    uint64_t first_slot, width;
    size_t function;
};

static ALWAYS_INLINE enum status read_bucket(struct frozen *file, const struct frozen_table *table,
                                             uint64_t number, uint64_t line_offset, struct bucket *bucket) {
    char line[FROZEN_LINE_BYTES];
    enum status status = read_line(file, line_offset, line);
    if (UNLIKELY(status != STATUS_OK)) return status;
    size_t index = number % FROZEN_BUCKETS_PER_LINE;
    const char *at = line + FROZEN_BUCKETS_AT + 2 * index;
    uint64_t word = load_le(at, 2), end = word & FROZEN_BUCKET_END_MAX;
    uint64_t start = load_le(at - 2, 2) & (index > 0 ? FROZEN_BUCKET_END_MAX : 0);
    uint64_t line_first_slot = load_le(line + FROZEN_CHECK_BYTES, FROZEN_OFFSET_BYTES);
    *bucket = (struct bucket){line_first_slot + start, end - start, word >> FROZEN_BUCKET_END_BITS};
    return start <= end && line_first_slot + end <= table->slots ? STATUS_OK : STATUS_DAMAGED;
}

enum status frozen_bucket_width(struct frozen *file, const struct frozen_table *table, uint64_t bucket,
                                uint64_t *width) {
    struct bucket found;
    enum status status = read_bucket(file, table, bucket, bucket_line_offset(table, bucket), &found);
    if (status == STATUS_OK) *width = found.width;
    return status;
}

struct frozen_search frozen_search_begin(const struct frozen_table *table, struct slice key) {
    uint64_t hash = hash_key(&table->first, key), bucket = hash_scale(hash, table->keys);
    return (struct frozen_search){STATUS_OK, hash, bucket, bucket_line_offset(table, bucket)};
}

struct frozen_search frozen_search_from_slot(const struct frozen_table *table, uint64_t slot) {
    return (struct frozen_search){
        .status = STATUS_OK, .position = slot, .next_read = slot_line_offset(table, slot)};
}

void frozen_search_bucket(struct frozen *file, const struct frozen_table *table,
                          struct frozen_search *search) {
    struct bucket bucket;
    enum status status = read_bucket(file, table, search->position, search->next_read, &bucket);
    if (UNLIKELY(status != STATUS_OK)) {
        search->status = status;
    } else if (bucket.width == 0) {
        search->status = STATUS_MISSING;
    } else {
        search->position =
            bucket.first_slot + frozen_second_hash(table, bucket.function, search->hash, bucket.width);
        search->next_read = slot_line_offset(table, search->position);
    }
}

void frozen_search_slot(struct frozen *file, struct frozen_search *search) {
    char line[FROZEN_LINE_BYTES];
    if (search->status != STATUS_OK) return;
    search->status = read_line(file, search->next_read, line);
    if (UNLIKELY(search->status != STATUS_OK)) return;
    size_t index = search->position % FROZEN_SLOTS_PER_LINE;
    search->position = load_le(line + FROZEN_CHECK_BYTES + index * FROZEN_OFFSET_BYTES, FROZEN_OFFSET_BYTES);
    if (search->position == 0) search->status = STATUS_MISSING;
    search->next_read = search->position;
}

uint32_t frozen_search_guess_ordinal(struct frozen *file, const struct frozen_search *search) {
    char ordinal[sizeof(uint32_t)];
    uint64_t offset = search->position + FROZEN_ORDINAL_AT, last = offset + sizeof ordinal - 1;
    bool is_cached = search->status == STATUS_OK && last < file->header.records_end &&
                     residency_knows(&file->residency, offset) && residency_knows(&file->residency, last);
    if (!is_cached || read_mapped(file, ordinal, sizeof ordinal, offset) != STATUS_OK) return 0;
    return (uint32_t)load_le(ordinal, sizeof ordinal);
}

enum status frozen_read_record(struct frozen *file, const struct frozen_table *table, uint64_t offset,
                               struct buffer *scratch, struct frozen_record *record) {
    if (offset >= file->header.records_end) return STATUS_DAMAGED;
    buffer_rewind(scratch, 0);
    if (!buffer_reserve(scratch, FROZEN_FIRST_READ_BYTES)) return STATUS_NO_MEMORY;
    enum status status = read_bytes(file, scratch->data, FROZEN_FIRST_READ_BYTES, offset);
    if (UNLIKELY(status != STATUS_OK)) return status;
    size_t size = frozen_head_size((struct slice){scratch->data, FROZEN_FIRST_READ_BYTES}, &file->header);
    if (size == 0 || offset + size > file->header.records_end) return STATUS_DAMAGED;
    if (size > FROZEN_FIRST_READ_BYTES) {
        if (!buffer_reserve(scratch, size)) return STATUS_NO_MEMORY;
        status = read_bytes(file, scratch->data + FROZEN_FIRST_READ_BYTES, size - FROZEN_FIRST_READ_BYTES,
                            offset + FROZEN_FIRST_READ_BYTES);
        if (UNLIKELY(status != STATUS_OK)) return status;
    }
    record->offset = offset;
    bool sound = frozen_head_decode((struct slice){scratch->data, size}, &file->header, record) &&
                 record->db == table->db && record->ordinal < table->keys;
    return sound ? STATUS_OK : STATUS_DAMAGED;
}

static ALWAYS_INLINE enum status finish(struct frozen *file, const struct frozen_table *table,
                                        const struct frozen_search *search, struct slice key,
                                        enum want_kind kind, struct buffer *scratch,
                                        struct frozen_record *record) {
    enum status status = search->status;
    if (status == STATUS_OK) status = frozen_read_record(file, table, search->position, scratch, record);
    if (LIKELY(status == STATUS_OK)) return slice_equals(record->entry.key, key) ? STATUS_OK : STATUS_MISSING;
    if (status == STATUS_COLD)
        gate_add_want(
            (struct want){file, table, kind, .key = {search->hash, search->position, search->next_read}});
    return status;
}

INLINE_CALLEES enum status frozen_search_finish(struct frozen *file, const struct frozen_table *table,
                                                const struct frozen_search *search, struct slice key,
                                                struct buffer *scratch, struct frozen_record *record) {
    return finish(file, table, search, key, WANT_KEY, scratch, record);
}

static struct frozen_search search_index(struct frozen *file, const struct frozen_table *table,
                                         struct slice key) {
    struct frozen_search search = frozen_search_begin(table, key);
    frozen_search_bucket(file, table, &search);
    frozen_search_slot(file, &search);
    return search;
}

enum status frozen_find(struct frozen *file, const struct frozen_table *table, struct slice key,
                        struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = search_index(file, table, key);
    return frozen_search_finish(file, table, &search, key, scratch, record);
}

enum status frozen_probe(struct frozen *file, const struct frozen_table *table, struct slice key,
                         bool with_value, struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = search_index(file, table, key);
    return finish(file, table, &search, key, with_value ? WANT_KEY_AND_VALUE : WANT_KEY, scratch, record);
}

enum status frozen_at_slot(struct frozen *file, const struct frozen_table *table, uint64_t slot,
                           struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = frozen_search_from_slot(table, slot);
    frozen_search_slot(file, &search);
    enum status status = search.status;
    if (status == STATUS_OK) status = frozen_read_record(file, table, search.position, scratch, record);
    if (status == STATUS_COLD) gate_add_want((struct want){file, table, WANT_SLOT, .slot = slot});
    return status;
}
