#include "storage/keyspace/spool.h"

#include <fcntl.h>
#include <stdlib.h>

#include "storage/collection/packed.h"
#include "storage/sink.h"

struct part {
    uint64_t belongs_at;
    struct extent extent; /* in the file */
};

struct spool spool_in(int directory) {
    return (struct spool){.directory = directory, .file.fd = -1};
}

void spool_close(struct spool *spool) {
    draft_close(&spool->file);
}

bool spool_add(struct spool *spool, struct spooled *spooled, uint64_t offset, struct slice bytes,
               struct error *error) {
    if (spool->file.fd < 0 && !draft_open_scratch(&spool->file, spool->directory, error)) return false;
    if (!file_write_at(spool->file.fd, bytes.data, bytes.length, spool->size))
        return fail_errno(error, "cannot write a scratch file");
    if (spooled->parts.length == 0) spool->open_count++;
    struct part part = {offset, {spool->size, bytes.length}};
    buffer_append(&spooled->parts, (struct slice){(const char *)&part, sizeof part});
    spooled->bytes += bytes.length;
    spool->size += bytes.length;
    return !spooled->parts.failed || fail_memory(error);
}

static int compare_parts(const void *left, const void *right) {
    const struct part *a = left, *b = right;
    return (a->belongs_at > b->belongs_at) - (a->belongs_at < b->belongs_at);
}

struct delivery {
    int fd;
    struct slice header;
    struct part *next, *end;
};

static ssize_t read_value(void *context, char *to, size_t room) {
    struct delivery *delivery = context;
    if (delivery->header.length > 0) {
        size_t count = MIN(room, delivery->header.length);
        memcpy(to, delivery->header.data, count);
        delivery->header = slice_after(delivery->header, count);
        return (ssize_t)count;
    }
    if (delivery->next == delivery->end) return 0;
    struct extent *extent = &delivery->next->extent;
    size_t count = MIN(room, extent->length);
    if (!file_read_at(delivery->fd, to, count, extent->offset)) return -1;
    /* So that the disk never holds both copies whole. If this fails it only holds more. */
    fallocate(delivery->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)extent->offset, (off_t)count);
    *extent = (struct extent){extent->offset + count, extent->length - count};
    if (extent->length == 0) delivery->next++;
    return (ssize_t)count;
}

bool spool_deliver(struct spool *spool, struct spooled *spooled, unsigned db, struct entry entry,
                   uint64_t count, struct entry_sink sink, struct error *error) {
    struct part *parts = (void *)spooled->parts.data;
    size_t part_count = spooled->parts.length / sizeof *parts;
    if (part_count == 0) return true; /* only after a repair can a collection be empty */
    qsort(parts, part_count, sizeof *parts, compare_parts);

    char header[VARINT_MAX_BYTES];
    size_t header_size = (size_t)(store_varint(header, packed_header(count, 0)) - header);
    struct delivery delivery = {spool->file.fd, {header, header_size}, parts, parts + part_count};
    struct input value = input_from_source(read_value, &delivery);
    entry.value = (struct slice){NULL, header_size + spooled->bytes};
    entry.form = FORM_FLAT;
    bool is_added = sink_add_from(sink, db, &entry, &value, error);
    if (!is_added && value.failure) error_set(error, value.failure, "cannot read a scratch file");
    input_deinit(&value);
    if (--spool->open_count == 0) spool->size = 0;
    return is_added;
}
