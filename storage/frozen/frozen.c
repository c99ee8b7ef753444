#include "storage/frozen/frozen.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* Most heads fit, and are then copied out in one go, at a fixed size. The header's copy at the end of the
 * file keeps this from ever running past it. */
enum { USUAL_HEAD_BYTES = 64 };

bool frozen_read_header(int fd, const char *name, struct frozen_header *header, struct error *error) {
    char bytes[FROZEN_HEADER_BYTES];
    struct stat status;
    if (fstat(fd, &status) != 0 || !file_read_at(fd, bytes, sizeof bytes, 0))
        return errno == ENODATA ? fail(error, "%s is too short to be a Firn snapshot", name)
                                : fail_errno(error, "cannot read %s", name);
    if (!frozen_header_decode(bytes, header, error)) return fail(error, "%s %s", name, error->text);
    return (uint64_t)status.st_size == header->file_size ||
           fail(error, "%s is damaged: it has %jd bytes and should have %" PRIu64, name,
                (intmax_t)status.st_size, header->file_size);
}

static bool read_tables(struct frozen *file, struct error *error) {
    for (size_t i = 0; i < file->header.table_count; i++) {
        char bytes[FROZEN_DESCRIPTOR_BYTES];
        if (!file_read_at(file->fd, bytes, sizeof bytes, file->header.descriptors_offset + i * sizeof bytes))
            return fail_errno(error, "cannot read %s", file->name);
        if (!frozen_table_decode(bytes, &file->tables[i], &file->header) ||
            (i > 0 && file->tables[i].db <= file->tables[i - 1].db))
            return fail(error, "%s is damaged in its list of databases", file->name);
    }
    return true;
}

struct frozen *frozen_open(int fd, const char *name, struct error *error) {
    struct frozen_header header;
    struct frozen *file = NULL;
    if (frozen_read_header(fd, name, &header, error)) {
        file = malloc(sizeof *file + header.table_count * sizeof file->tables[0]);
        if (!file) error_set(error, ENOMEM, "cannot open %s", name);
    }
    if (!file) {
        close(fd);
        return NULL;
    }
    *file = (struct frozen){.fd = fd, .header = header, .references = 1};
    snprintf(file->name, sizeof file->name, "%s", name);
    if (!read_tables(file, error)) {
        frozen_close(file);
        return NULL;
    }
    mapping_open(&file->mapping, fd, header.file_size);
    return file;
}

void frozen_close(struct frozen *file) {
    mapping_close(&file->mapping);
    close(file->fd);
    free(file);
}

void frozen_switch_to_copy(struct frozen *file, int fd) {
    if (dup3(fd, file->fd, O_CLOEXEC) >= 0) { /* under the same number, which walks have borrowed */
        mapping_close(&file->mapping);
        mapping_open(&file->mapping, file->fd, file->header.file_size);
    }
    close(fd);
}

struct frozen *frozen_retain(struct frozen *file) {
    file->references++;
    return file;
}

void frozen_release(struct frozen *file) {
    if (!file || --file->references > 0) return;
    if (file->dispose)
        file->dispose(file, file->dispose_context);
    else
        frozen_close(file);
}

const struct frozen_table *frozen_table_of(const struct frozen *file, unsigned db) {
    size_t low = 0, high = file->header.table_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (file->tables[middle].db == db) return &file->tables[middle];
        if (file->tables[middle].db < db)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

struct frozen_totals frozen_totals(const struct frozen *file) {
    struct frozen_totals totals = {0};
    for (const struct frozen_table *table = file->tables; table < file->tables + file->header.table_count;
         table++) {
        totals.keys += table->keys;
        totals.with_deadline += table->with_deadline;
        totals.slots += table->slots;
        totals.index_bytes += frozen_index_end(table) - table->index_offset;
        totals.first_draws += table->first_draws;
        totals.second_draws += table->second_draws;
        totals.shared_buckets += table->shared_buckets;
    }
    return totals;
}

void frozen_figures(const struct frozen *file, struct frozen_figure figures[FROZEN_FIGURES]) {
    struct frozen_totals totals = frozen_totals(file);
    const struct frozen_figure all[FROZEN_FIGURES] = {
        {"keys", totals.keys},
        {"keys_with_deadline", totals.with_deadline},
        {"databases", file->header.table_count},
        {"bytes", file->header.file_size},
        {"index_bytes", totals.index_bytes},
        {"taken_at_ms", (uint64_t)file->header.instant_ms},
        {"time_taken_ms", (uint64_t)file->header.build_ms},
        {"buckets", totals.keys},
        {"slots", totals.slots},
        {"draws", totals.first_draws + totals.second_draws},
        {"first_level_draws", totals.first_draws},
        {"second_level_draws", totals.second_draws},
    };
    memcpy(figures, all, sizeof all);
}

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

static bool read_bucket(struct frozen *file, const struct frozen_table *table, uint64_t number,
                        struct bucket *bucket) {
    char line[FROZEN_LINE_BYTES];
    if (!read_line(file, bucket_line_offset(table, number), line)) return false;
    size_t index = number % FROZEN_BUCKETS_PER_LINE;
    const char *at = line + FROZEN_BUCKETS_AT + 2 * index;
    uint64_t word = load_le(at, 2), end = word & FROZEN_BUCKET_END_MAX;
    uint64_t start = index > 0 ? load_le(at - 2, 2) & FROZEN_BUCKET_END_MAX : 0;
    uint64_t base = load_le(line + FROZEN_CHECK_BYTES, FROZEN_OFFSET_BYTES);
    *bucket = (struct bucket){base + start, end - start, word >> FROZEN_BUCKET_END_BITS};
    return start <= end && base + end <= table->slots;
}

enum status frozen_bucket_width(struct frozen *file, const struct frozen_table *table, uint64_t bucket,
                                uint64_t *width) {
    struct bucket found;
    if (!read_bucket(file, table, bucket, &found)) return STATUS_DAMAGED;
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
    if (!read_bucket(file, table, search->position, &bucket)) {
        search->status = STATUS_DAMAGED;
    } else if (bucket.width == 0) {
        search->status = STATUS_MISSING;
    } else {
        search->position =
            bucket.first_slot + frozen_second_hash(table, bucket.function, search->hash, bucket.width);
        search->next_read = slot_line_offset(table, search->position);
    }
}

void frozen_search_slot(struct frozen *file, const struct frozen_table *table, struct frozen_search *search) {
    char line[FROZEN_LINE_BYTES];
    if (search->status != STATUS_OK) return;
    if (!read_line(file, slot_line_offset(table, search->position), line)) {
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
    size_t size = frozen_head_size((struct slice){scratch->data, USUAL_HEAD_BYTES});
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

enum status frozen_search_finish(struct frozen *file, const struct frozen_table *table,
                                 const struct frozen_search *search, struct slice key, struct buffer *scratch,
                                 struct frozen_record *record) {
    if (search->status != STATUS_OK) return search->status;
    enum status status = read_record(file, table, search->position, scratch, record);
    return status == STATUS_OK && !slice_equals(record->entry.key, key) ? STATUS_MISSING : status;
}

enum status frozen_find(struct frozen *file, const struct frozen_table *table, struct slice key,
                        struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = frozen_search_begin(table, key);
    frozen_search_bucket(file, table, &search);
    frozen_search_slot(file, table, &search);
    return frozen_search_finish(file, table, &search, key, scratch, record);
}

enum status frozen_at_slot(struct frozen *file, const struct frozen_table *table, uint64_t slot,
                           struct buffer *scratch, struct frozen_record *record) {
    struct frozen_search search = {.status = STATUS_OK, .position = slot};
    frozen_search_slot(file, table, &search);
    return search.status == STATUS_OK ? read_record(file, table, search.position, scratch, record)
                                      : search.status;
}

enum status frozen_load_value(int fd, struct frozen_record *record, struct buffer *scratch) {
    struct slice *value = &record->entry.value;
    if (LIKELY(value->data != NULL)) return STATUS_OK;
    buffer_rewind(scratch, 0);
    if (!buffer_reserve(scratch, value->length)) return STATUS_NO_MEMORY;
    if (!file_read_at(fd, scratch->data, value->length, record->offset + record->head_size) ||
        frozen_value_check(0, (struct slice){scratch->data, value->length}) != record->value_check)
        return STATUS_DAMAGED;
    value->data = scratch->data;
    return STATUS_OK;
}
