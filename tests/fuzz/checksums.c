#include "storage/checksum.h"
#include "storage/frozen/format.h"
#include "tests/fuzz/fuzz.h"

static void fix_table_checksums(char *file, size_t size, const struct frozen_header *header) {
    for (size_t at = round_up(header->records_end, FROZEN_LINE_BYTES);
         at + FROZEN_LINE_BYTES <= MIN(size, header->descriptors_offset); at += FROZEN_LINE_BYTES)
        frozen_line_set_check(file + at, header->salt, at);
    for (size_t at = header->descriptors_offset; at + FROZEN_DESCRIPTOR_BYTES <= size;
         at += FROZEN_DESCRIPTOR_BYTES)
        store_le(file + at + sizeof(struct frozen_table),
                 checksum(file + at, sizeof(struct frozen_table), header->salt), 8);
}

void fix_snapshot_checksums(char *file, size_t size) {
    struct frozen_header header;
    struct error error;
    if (size < FROZEN_HEADER_BYTES) return;
    store_le(file + FROZEN_HEADER_BYTES - 8, checksum(file, FROZEN_HEADER_BYTES - 8, 0), 8);
    if (!frozen_header_decode(file, &header, &error)) return;
    fix_table_checksums(file, size, &header);
    struct frozen_record record = {.offset = FROZEN_HEADER_BYTES};
    for (; record.offset < MIN(size, header.records_end); record.offset = record.end) {
        char *head = file + record.offset;
        size_t length = frozen_head_size((struct slice){head, size - record.offset}, &header);
        if (length == 0 || length > size - record.offset) break;
        store_le(
            head,
            checksum_at(head + FROZEN_CHECK_BYTES, length - FROZEN_CHECK_BYTES, header.salt, record.offset),
            FROZEN_CHECK_BYTES);
        if (!frozen_head_decode((struct slice){head, length}, &header, &record)) break;
    }
}
