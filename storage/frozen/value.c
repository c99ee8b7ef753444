#include "storage/frozen/value.h"

#include "storage/checksum.h"
#include "storage/collection/packed.h"
#include "storage/file.h"

#define VERSION_1_PIECE (256 * KIB)

enum { CHECKS_AT_ONCE = 64 };

struct value_reader value_reader_start(int fd, const struct frozen_header *header,
                                       const struct frozen_record *record) {
    return (struct value_reader){.fd = fd,
                                 .header = header,
                                 .offset = record->offset + record->head_size,
                                 .length = record->entry.value.length,
                                 .expected_chain = record->value_check};
}

static bool chain_is_sound(struct value_reader *reader, struct slice bytes) {
    for (size_t at = 0; at < bytes.length; at += VERSION_1_PIECE)
        reader->chain = checksum(bytes.data + at, MIN(VERSION_1_PIECE, bytes.length - at), reader->chain);
    return reader->done + bytes.length < reader->length || reader->chain == reader->expected_chain;
}

static bool pieces_are_sound(const struct value_reader *reader, struct slice bytes) {
    char checks[CHECKS_AT_ONCE][FROZEN_PIECE_CHECK_BYTES];
    uint64_t first_check = reader->offset + reader->length + frozen_checks_size(reader->done);
    for (size_t piece = 0, at = 0; at < bytes.length; piece++, at += FROZEN_VALUE_PIECE) {
        if (piece % CHECKS_AT_ONCE == 0 &&
            !file_read_at(reader->fd, checks, MIN(sizeof checks, frozen_checks_size(bytes.length - at)),
                          first_check + frozen_checks_size(at)))
            return false;
        struct slice content = {bytes.data + at, MIN(FROZEN_VALUE_PIECE, bytes.length - at)};
        if (load_le(checks[piece % CHECKS_AT_ONCE], FROZEN_PIECE_CHECK_BYTES) !=
            frozen_piece_check(content, reader->header->salt, reader->offset + reader->done + at))
            return false;
    }
    return true;
}

enum status value_reader_next(struct value_reader *reader, char *to, size_t count) {
    struct slice bytes = {to, count};
    if (!file_read_at(reader->fd, to, count, reader->offset + reader->done)) return STATUS_DAMAGED;
    bool sound =
        reader->header->version == 1 ? chain_is_sound(reader, bytes) : pieces_are_sound(reader, bytes);
    reader->done += count;
    return sound ? STATUS_OK : STATUS_DAMAGED;
}

/* Leaves `buffer` empty if it fails. */
static enum status read_into(struct value_reader *reader, size_t count, struct buffer *buffer) {
    buffer_rewind(buffer, 0);
    if (!buffer_reserve(buffer, count)) return STATUS_NO_MEMORY;
    enum status status = value_reader_next(reader, buffer->data, count);
    if (status == STATUS_OK) buffer->length = count;
    return status;
}

enum status frozen_load_value(int fd, const struct frozen_header *header, struct frozen_record *record,
                              struct buffer *scratch) {
    if (LIKELY(record->entry.value.data != NULL)) return STATUS_OK;
    struct value_reader reader = value_reader_start(fd, header, record);
    enum status status = read_into(&reader, reader.length, scratch);
    if (status != STATUS_OK) return status;
    record->entry.value.data = scratch->data;
    return frozen_value_is_sound(&record->entry) ? STATUS_OK : STATUS_DAMAGED;
}

bool frozen_value_is_sound(const struct entry *entry) {
    return entry->type == TYPE_STRING || packed_is_sound(entry);
}

bool frozen_may_read_value(struct frozen *file, const struct frozen_record *record, size_t start,
                           size_t length) {
    uint64_t value_offset = record->offset + record->head_size;
    struct extent checks = {value_offset + record->entry.value.length + frozen_checks_size(start),
                            frozen_checks_size(length)};
    /* Both are asked about, so that both are wanted at once. */
    bool has_bytes = gate_lets_read_or_wants(file, (struct extent){value_offset + start, length});
    bool has_checks = file->header.version == 1 || gate_lets_read_or_wants(file, checks);
    return has_bytes && has_checks;
}

/* The least of the value that holds this part, and can be checked. */
static struct extent pieces_around(const struct frozen *file, const struct frozen_record *record,
                                   size_t start, size_t length) {
    size_t whole = record->entry.value.length, first = start - start % FROZEN_VALUE_PIECE;
    if (file->header.version == 1) return (struct extent){0, whole};
    return (struct extent){first, MIN(round_up(start + length, FROZEN_VALUE_PIECE), whole) - first};
}

bool frozen_may_read_part(struct frozen *file, const struct frozen_record *record, size_t start,
                          size_t length) {
    struct extent pieces = pieces_around(file, record, start, length);
    return frozen_may_read_value(file, record, pieces.offset, pieces.length);
}

enum status frozen_load_part(struct frozen *file, const struct frozen_record *record, size_t start,
                             size_t length, struct frozen_scratch *scratch, struct slice *part) {
    if (record->entry.value.data) {
        *part = (struct slice){record->entry.value.data + start, length};
        return STATUS_OK;
    }
    const struct frozen_header *header = &file->header;
    struct value_reader reader = value_reader_start(file->fd, header, record);
    uint64_t wanted = reader.offset + start;
    bool is_loaded = scratch->salt == header->salt && scratch->offset <= wanted &&
                     wanted + length <= scratch->offset + scratch->value.length;
    if (!is_loaded) {
        if (!frozen_may_read_part(file, record, start, length)) return STATUS_COLD;
        struct extent pieces = pieces_around(file, record, start, length);
        reader.done = pieces.offset;
        scratch->salt = header->salt;
        scratch->offset = reader.offset + reader.done;
        enum status status = read_into(&reader, pieces.length, &scratch->value);
        if (status != STATUS_OK) return status;
    }
    *part = (struct slice){buffer_slice(&scratch->value).data + (wanted - scratch->offset), length};
    return STATUS_OK;
}

void frozen_scratch_trim(struct frozen_scratch *scratch, size_t kept_bytes) {
    buffer_reset(&scratch->head, kept_bytes);
    buffer_reset(&scratch->value, kept_bytes);
}
