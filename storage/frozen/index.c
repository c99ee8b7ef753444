/* A key's bucket grows with its hash, so the sorter's groups are consecutive ranges of buckets, and both
 * levels can be written from start to end, one group at a time. */
#include "storage/frozen/index.h"

#include <stdlib.h>

enum { LARGEST_BUCKET = 31 }; /* its square is the most that a line can describe */

struct line_writer {
    struct file_writer file;
    char line[FROZEN_LINE_BYTES];
    size_t filled;
};

struct build {
    const struct index_request *request;
    struct frozen_table *table;
    struct line_writer buckets, slots;
    uint64_t line_first_slot;
    struct buffer group, sorted, ends;
    bool unusable; /* the work goes on regardless, to report every pair of twins in one pass */
};

static void end_line(struct line_writer *writer, uint64_t salt) {
    if (writer->filled == 0) return;
    frozen_line_set_check(writer->line, salt, file_writer_offset(&writer->file));
    buffer_append(&writer->file.buffer, (struct slice){writer->line, sizeof writer->line});
    file_writer_spill(&writer->file);
    memset(writer->line, 0, sizeof writer->line);
    writer->filled = 0;
}

static void write_slot(struct build *build, uint64_t offset) {
    struct line_writer *out = &build->slots;
    store_le(out->line + FROZEN_CHECK_BYTES + out->filled * FROZEN_OFFSET_BYTES, offset, FROZEN_OFFSET_BYTES);
    if (++out->filled == FROZEN_SLOTS_PER_LINE) end_line(out, build->request->salt);
}

static void write_bucket(struct build *build, size_t width, size_t function) {
    struct line_writer *out = &build->buckets;
    if (out->filled == 0) {
        build->line_first_slot = build->table->slots;
        store_le(out->line + FROZEN_CHECK_BYTES, build->line_first_slot, FROZEN_OFFSET_BYTES);
    }
    build->table->slots += width;
    uint64_t end = build->table->slots - build->line_first_slot;
    build->unusable |= end > FROZEN_BUCKET_END_MAX;
    store_le(out->line + FROZEN_BUCKETS_AT + 2 * out->filled, function << FROZEN_BUCKET_END_BITS | end, 2);
    if (++out->filled == FROZEN_BUCKETS_PER_LINE) end_line(out, build->request->salt);
}

/* Tries the second-level functions in order. Each separates distinct hashes more often than not. */
static bool place_shared_bucket(struct build *build, const struct placed_key *keys, size_t count) {
    uint64_t slots[LARGEST_BUCKET * LARGEST_BUCKET];
    size_t width = count * count;
    for (size_t function = 0; function < FROZEN_SECOND_FUNCTIONS; function++) {
        memset(slots, 0, width * sizeof slots[0]);
        size_t placed = 0;
        for (; placed < count; placed++) {
            uint64_t *slot = &slots[frozen_second_hash(build->table, function, keys[placed].hash, width)];
            if (*slot) break;
            *slot = keys[placed].offset;
        }
        if (placed < count) continue;
        for (size_t i = 0; i < width; i++) write_slot(build, slots[i]);
        write_bucket(build, width, function);
        build->table->shared_buckets++;
        build->table->second_draws += function + 1;
        return true;
    }
    return false;
}

static int by_hash_then_offset(const void *a, const void *b) {
    const struct placed_key *x = a, *y = b;
    if (x->hash != y->hash) return x->hash < y->hash ? -1 : 1;
    return x->offset < y->offset ? -1 : x->offset > y->offset;
}

static bool report_twins(const struct index_request *request, struct placed_key *keys, size_t count,
                         struct error *error) {
    qsort(keys, count, sizeof *keys, by_hash_then_offset);
    for (size_t i = 1; i < count; i++)
        if (keys[i].hash == keys[i - 1].hash &&
            !request->on_twins(request->context, keys[i - 1].offset, keys[i].offset, error))
            return false;
    return true;
}

static bool place_bucket(struct build *build, struct placed_key *keys, size_t count, struct error *error) {
    if (count <= 1) {
        if (count == 1) write_slot(build, keys[0].offset);
        write_bucket(build, count, 0);
        return true;
    }
    if (count <= LARGEST_BUCKET && place_shared_bucket(build, keys, count)) return true;
    build->unusable = true;
    return report_twins(build->request, keys, count, error);
}

/* Places the buckets from `first` up to `limit`. Bucket `limit` may have more keys in the next group, so
 * those that it has here stay in `group`. */
static bool place_group(struct build *build, uint64_t first, uint64_t limit, struct error *error) {
    size_t count = build->group.length / sizeof(struct placed_key), buckets = limit - first,
           n = build->table->keys;
    if (!buffer_reserve(&build->sorted, build->group.length) ||
        !buffer_reserve(&build->ends, (buckets + 2) * sizeof(uint32_t)))
        return fail_memory(error);
    struct placed_key *keys = (void *)build->group.data, *sorted = (void *)build->sorted.data;
    uint32_t *ends = memset(build->ends.data, 0, (buckets + 2) * sizeof *ends);
    for (size_t i = 0; i < count; i++) ends[hash_scale(keys[i].hash, n) - first + 1]++;
    for (size_t bucket = 1; bucket <= buckets; bucket++) ends[bucket] += ends[bucket - 1];
    for (size_t i = 0; i < count; i++) sorted[ends[hash_scale(keys[i].hash, n) - first]++] = keys[i];

    size_t start = 0;
    for (size_t bucket = 0; bucket < buckets; start = ends[bucket++])
        if (!place_bucket(build, sorted + start, ends[bucket] - start, error)) return false;
    build->group.length = (count - start) * sizeof *keys;
    store_bytes(build->group.data, sorted + start, build->group.length);
    return true;
}

static bool place_all(struct build *build, struct error *error) {
    const struct index_request *request = build->request;
    uint64_t n = build->table->keys;
    size_t groups;
    if (!sorter_finish(request->sorter, request->spill, &groups, error)) return false;
    for (size_t group = 0; group < groups; group++) {
        if (request->cancelled && *request->cancelled) return fail(error, "cancelled");
        if (!sorter_read_group(request->sorter, request->spill, group, &build->group, error) ||
            !place_group(build, n * group / groups, n * (group + 1) / groups, error))
            return false;
    }
    end_line(&build->buckets, request->salt);
    end_line(&build->slots, request->salt);
    return file_writer_flush(&build->buckets.file, error) && file_writer_flush(&build->slots.file, error);
}

enum index_result index_build(const struct index_request *request, struct error *error) {
    struct frozen_table *table = request->table;
    table->slots = table->second_draws = table->shared_buckets = 0;
    struct build build = {
        .request = request,
        .table = table,
        .buckets.file = {.fd = request->fd, .flushed = table->index_offset},
        .slots.file = {.fd = request->fd, .flushed = frozen_slots_offset(table)},
    };
    bool placed = place_all(&build, error);
    buffer_release(&build.buckets.file.buffer);
    buffer_release(&build.slots.file.buffer);
    buffer_release(&build.group);
    buffer_release(&build.sorted);
    buffer_release(&build.ends);
    if (!placed) return INDEX_FAILED;
    return build.unusable || table->slots > FROZEN_MAX_SLOTS_PER_KEY * table->keys ? INDEX_REDRAW
                                                                                   : INDEX_BUILT;
}
