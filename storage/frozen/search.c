#include "storage/frozen/search.h"

/* Most heads fit, and are then copied out in one go, at a fixed size. The header's copy at the end of the
 * file keeps this from ever running past it. */
enum { USUAL_HEAD_BYTES = 64 };

static uint64_t bucket_line_offset(const struct frozen_table *table, uint64_t bucket) {
    return table->index_offset + bucket / FROZEN_BUCKETS_PER_LINE * FROZEN_LINE_BYTES;
}

static uint64_t slot_line_offset(const struct frozen_table *table, uint64_t slot) {
    return frozen_slots_offset(table) + slot / FROZEN_SLOTS_PER_LINE * FROZEN_LINE_BYTES;
}

static ALWAYS_INLINE bool read_line(struct frozen *file, uint64_t offset, char line[FROZEN_LINE_BYTES]) {
    return mapping_read(&file->mapping, line, FROZEN_LINE_BYTES, offset) &&
           frozen_line_is_sound(line, file->header.salt, offset);
}

struct bucket {
    uint64_t first_slot, width;
    size_t function;
};

static ALWAYS_INLINE bool read_bucket(struct frozen *file, const struct frozen_table *table, uint64_t number,
                                      uint64_t line_offset, struct bucket *bucket) {
    char line[FROZEN_LINE_BYTES];
    if (!read_line(file, line_offset, line)) return false;
    size_t index = number % FROZEN_BUCKETS_PER_LINE;
    const char *at = line + FROZEN_BUCKETS_AT + 2 * index;
    uint64_t word = load_le(at, 2), end = word & FROZEN_BUCKET_END_MAX;
    uint64_t start = load_le(at - 2, 2) & (index > 0 ? FROZEN_BUCKET_END_MAX : 0);
    uint64_t line_first_slot = load_le(line + FROZEN_CHECK_BYTES, FROZEN_OFFSET_BYTES);
    *bucket = (struct bucket){line_first_slot + start, end - start, word >> FROZEN_BUCKET_END_BITS};
    return start <= end && line_first_slot + end <= table->slots;
}

enum status frozen_bucket_width(struct frozen *file, const struct frozen_table *table, uint64_t bucket,
                                uint64_t *width) {
    struct bucket found;
    if (!read_bucket(file, table, bucket, bucket_line_offset(table, bucket), &found)) return STATUS_DAMAGED;
    *width = found.width;
    return STATUS_OK;
}

struct frozen_search frozen_search_begin(const struct frozen_table *table, struct slice key) {
    uint64_t hash = hash_key(&table->first, key), bucket = hash_scale(hash, table->keys);
    return (struct frozen_search){STATUS_OK, hash, bucket, bucket_line_offset(table, bucket)};
}

void frozen_search_bucket(struct frozen *file, const struct frozen_table *table,
                          struct frozen_search *search) {
    struct bucket bucket;
    if (!read_bucket(file, table, search->position, search->next_read, &bucket)) {
        search->status = STATUS_DAMAGED;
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
    if (!read_line(file, search->next_read, line)) {
        search->status = STATUS_DAMAGED;
        return;
    }
    size_t index = search->position % FROZEN_SLOTS_PER_LINE;
    search->position = load_le(line + FROZEN_CHECK_BYTES + index * FROZEN_OFFSET_BYTES, FROZEN_OFFSET_BYTES);
    if (search->position == 0) search->status = STATUS_MISSING;
    search->next_read = search->position;
}

static enum status read_record(struct frozen *file, const struct frozen_table *table, uint64_t offset,
                               struct buffer *scratch, struct frozen_record *record) {
    buffer_rewind(scratch, 0);
    if (!buffer_reserve(scratch, USUAL_HEAD_BYTES)) return STATUS_NO_MEMORY;
    if (!mapping_read(&file->mapping, scratch->data, USUAL_HEAD_BYTES, offset)) return STATUS_DAMAGED;
    size_t size = frozen_head_size((struct slice){scratch->data, USUAL_HEAD_BYTES}, &file->header);
    if (size == 0 || offset + size > file->header.records_end) return STATUS_DAMAGED;
    if (size > USUAL_HEAD_BYTES) {
        if (!buffer_reserve(scratch, size)) return STATUS_NO_MEMORY;
        if (!mapping_read(&file->mapping, scratch->data + USUAL_HEAD_BYTES, size - USUAL_HEAD_BYTES,
                          offset + USUAL_HEAD_BYTES))
            return STATUS_DAMAGED;
    }
    record->offset = offset;
    bool sound = frozen_head_decode((struct slice){scratch->data, size}, &file->header, record) &&
                 record->db == table->db && record->ordinal < table->keys;
    return sound ? STATUS_OK : STATUS_DAMAGED;
}

INLINE_CALLEES enum status frozen_search_finish(struct frozen *file, const struct frozen_table *table,
                                                const struct frozen_search *search, struct slice key,
                                                struct buffer *scratch, struct frozen_record *record) {
    if (search->status != STATUS_OK) return search->status;
    enum status status = read_record(file, table, search->position, scratch, record);
    return status == STATUS_OK && !slice_equals(record->entry.key, key) ? STATUS_MISSING : status;
}

enum status frozen_find(struct frozen *file, const struct frozen_table *table, struct slice key,
                        struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = frozen_search_begin(table, key);
    frozen_search_bucket(file, table, &search);
    frozen_search_slot(file, &search);
    return frozen_search_finish(file, table, &search, key, scratch, record);
}

enum status frozen_at_slot(struct frozen *file, const struct frozen_table *table, uint64_t slot,
                           struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = {
        .status = STATUS_OK, .position = slot, .next_read = slot_line_offset(table, slot)};
    frozen_search_slot(file, &search);
    return search.status == STATUS_OK ? read_record(file, table, search.position, scratch, record)
                                      : search.status;
}
