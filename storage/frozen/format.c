#include "storage/frozen/format.h"

#include "storage/checksum.h"
#include "storage/collection/packed.h"

enum {
    MAGIC_BYTES = sizeof FROZEN_MAGIC - 1,
    HEADER_CHECK_AT = FROZEN_HEADER_BYTES - 8,
    USE_AT = FROZEN_ORDINAL_AT + 4,
    USE_BYTES = 2, /* which version 1 lacks */
    VERSION_1_VALUE_CHECK_BYTES = 8,
};

void frozen_header_encode(char *bytes, const struct frozen_header *header) {
    memset(bytes, 0, FROZEN_HEADER_BYTES);
    char *at = store_bytes(bytes, FROZEN_MAGIC, MAGIC_BYTES);
    at = store_le(at, header->version, 4);
    at = store_le(at, header->table_count, 4);
    at = store_le(at, header->id, 8);
    at = store_le(at, header->salt, 8);
    at = store_le(at, (uint64_t)header->instant_ms, 8);
    at = store_le(at, (uint64_t)header->build_ms, 8);
    at = store_le(at, header->records_end, 8);
    at = store_le(at, header->descriptors_offset, 8);
    at = store_le(at, header->file_size, 8);
    at = store_le(at, 0, 8); /* features */
    at = store_le(at, header->log_sequence, 8);
    store_position(at, &header->position);
    store_le(bytes + HEADER_CHECK_AT, checksum(bytes, HEADER_CHECK_AT, 0), 8);
}

bool frozen_header_decode(const char *bytes, struct frozen_header *header, struct error *error) {
    if (memcmp(bytes, "REDIS00", 7) == 0 || memcmp(bytes, "VALKEY", 6) == 0)
        return fail(error, "is a Redis RDB file; 'firn-snapshot build' makes a snapshot of it");
    if (memcmp(bytes, FROZEN_MAGIC, MAGIC_BYTES) != 0)
        return fail(error, "is not a Firn snapshot, or its header is damaged");
    const char *at = bytes + MAGIC_BYTES;
    unsigned version = (unsigned)take_le(&at, 4);
    if (version > FROZEN_VERSION)
        return fail(error, "has format version %u, newer than this Firn's %d: upgrade Firn to read it",
                    version, FROZEN_VERSION);
    header->version = version;
    header->table_count = (uint32_t)take_le(&at, 4);
    header->id = take_le(&at, 8);
    header->salt = take_le(&at, 8);
    header->instant_ms = (int64_t)take_le(&at, 8);
    header->build_ms = (int64_t)take_le(&at, 8);
    header->records_end = take_le(&at, 8);
    header->descriptors_offset = take_le(&at, 8);
    header->file_size = take_le(&at, 8);
    uint64_t features = take_le(&at, 8);
    header->log_sequence = take_le(&at, 8);
    header->position = take_position(&at);

    uint64_t tail_bytes = header->table_count * FROZEN_DESCRIPTOR_BYTES + FROZEN_HEADER_BYTES;
    bool sound = load_le(bytes + HEADER_CHECK_AT, 8) == checksum(bytes, HEADER_CHECK_AT, 0) && version > 0 &&
                 header->table_count <= MAX_DATABASES && header->instant_ms >= 0 &&
                 header->records_end >= FROZEN_HEADER_BYTES &&
                 header->records_end <= header->descriptors_offset &&
                 header->descriptors_offset >> 8 * FROZEN_OFFSET_BYTES == 0 &&
                 header->file_size == header->descriptors_offset + tail_bytes;
    if (!sound) return fail(error, "is damaged in its header");
    return features == 0 || fail(error, "has features that this Firn lacks: upgrade Firn to read it");
}

void frozen_table_encode(char *bytes, const struct frozen_table *table, uint64_t salt) {
    char *at = bytes;
    for (size_t i = 0; i < COUNT_OF(table->words); i++) at = store_le(at, table->words[i], 8);
    store_le(at, checksum(bytes, sizeof *table, salt), 8);
}

static bool are_residues(const uint64_t *words, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (words[i] >= HASH_PRIME) return false;
    return true;
}

bool frozen_table_decode(const char *bytes, struct frozen_table *table, const struct frozen_header *header) {
    const char *at = bytes;
    for (size_t i = 0; i < COUNT_OF(table->words); i++) table->words[i] = take_le(&at, 8);
    return load_le(at, 8) == checksum(bytes, sizeof *table, header->salt) && table->db < MAX_DATABASES &&
           table->keys > 0 && table->keys <= FROZEN_MAX_KEYS && table->with_deadline <= table->keys &&
           table->slots >= table->keys && table->slots <= table->keys * FROZEN_MAX_SLOTS_PER_KEY &&
           table->index_offset >= header->records_end && table->index_offset <= header->descriptors_offset &&
           frozen_index_end(table) <= header->descriptors_offset &&
           are_residues(table->first.words, HASH_WORDS) &&
           are_residues(table->second, COUNT_OF(table->second));
}

/* Lines and heads both start with the checksum of their other bytes. */
static uint32_t leading_check(const char *bytes, size_t size, uint64_t salt, uint64_t offset) {
    return checksum_at(bytes + FROZEN_CHECK_BYTES, size - FROZEN_CHECK_BYTES, salt, offset);
}

void frozen_line_set_check(char *line, uint64_t salt, uint64_t offset) {
    store_le(line, leading_check(line, FROZEN_LINE_BYTES, salt, offset), FROZEN_CHECK_BYTES);
}

bool frozen_line_is_sound(const char *line, uint64_t salt, uint64_t offset) {
    return load_le(line, FROZEN_CHECK_BYTES) == leading_check(line, FROZEN_LINE_BYTES, salt, offset);
}

uint64_t frozen_piece_check(struct slice piece, uint64_t salt, uint64_t offset) {
    return checksum(piece.data, piece.length, salt + offset);
}

void frozen_head_append(struct buffer *out, const struct frozen_record *record, uint64_t salt) {
    const struct entry *entry = &record->entry;
    bool outlying = frozen_value_is_outlying(entry->value.length),
         has_deadline = entry->deadline != NO_DEADLINE;
    struct slice value = outlying ? SLICE("") : entry->value;
    if (!buffer_reserve(out, FROZEN_RECORD_PREFIX_MAX + 8 + entry->key.length + value.length)) return;

    unsigned type = (FROZEN_TYPE_STRING + entry->type) | (entry->form == FORM_FLAT ? FROZEN_TYPE_IS_FLAT : 0);
    char *head = buffer_end(out), *at = store_le(head + FROZEN_CHECK_BYTES, type, 1);
    at = store_le(at, record->db, 2);
    at = store_le(at, record->ordinal, 4);
    at = store_le(at, entry->use, USE_BYTES);
    at = store_varint(at, entry->key.length << 1 | has_deadline);
    at = store_varint(at, entry->value.length);
    if (has_deadline) at = store_le(at, (uint64_t)entry->deadline, 8);
    at = store_bytes(at, entry->key.data, entry->key.length);
    at = store_bytes(at, value.data, value.length);
    store_le(head, leading_check(head, (size_t)(at - head), salt, record->offset), FROZEN_CHECK_BYTES);
    buffer_extend_to(out, at);
}

static unsigned type_in(unsigned type_byte) {
    return (type_byte & ~(unsigned)FROZEN_TYPE_IS_FLAT) - FROZEN_TYPE_STRING;
}

static NEVER_INLINE bool may_be_collection(unsigned type_byte, uint64_t length,
                                           const struct frozen_header *header) {
    if (header->version == 1 || type_in(type_byte) == TYPE_STRING || type_in(type_byte) >= VALUE_TYPES)
        return false;
    return length <=
           (type_byte & FROZEN_TYPE_IS_FLAT ? (uint64_t)1 << 8 * FROZEN_OFFSET_BYTES : PACKED_MOST_BYTES);
}

struct head_claim frozen_head_claim(struct slice prefix, const struct frozen_header *header) {
    const struct head_claim no_head = {0};
    bool is_version_1 = header->version == 1;
    size_t lengths_at = is_version_1 ? USE_AT : USE_AT + USE_BYTES;
    if (prefix.length <= lengths_at) return no_head;
    const char *at = prefix.data + lengths_at, *end = prefix.data + prefix.length;
    uint64_t key_field, value_length;
    if (!take_varint(&at, end, &key_field) || !take_varint(&at, end, &value_length) ||
        key_field >> 1 > MAX_STRING_BYTES)
        return no_head;
    unsigned type_byte = (uint8_t)prefix.data[FROZEN_CHECK_BYTES];
    if (LIKELY(type_byte == FROZEN_TYPE_STRING) ? value_length > MAX_STRING_BYTES
                                                : !may_be_collection(type_byte, value_length, header))
        return no_head;
    size_t size = (size_t)(at - prefix.data) + (key_field & 1) * 8 + (key_field >> 1);
    if (LIKELY(!frozen_value_is_outlying(value_length)))
        size += value_length;
    else if (is_version_1)
        size += VERSION_1_VALUE_CHECK_BYTES;
    return (struct head_claim){size, value_length};
}

static NEVER_INLINE bool decode_collection(unsigned type_byte, struct entry *entry) {
    entry->type = (uint8_t)type_in(type_byte);
    entry->form = type_byte & FROZEN_TYPE_IS_FLAT ? FORM_FLAT : FORM_PACKED;
    return !entry->value.data || packed_is_sound(entry);
}

bool frozen_head_decode(struct slice head, const struct frozen_header *header, struct frozen_record *record) {
    const char *at = head.data;
    if (take_le(&at, FROZEN_CHECK_BYTES) !=
        leading_check(head.data, head.length, header->salt, record->offset))
        return false;
    at++; /* the type, like the lengths, was vetted by frozen_head_claim */
    record->db = (unsigned)take_le(&at, 2);
    record->ordinal = (uint32_t)take_le(&at, 4);
    uint16_t use = header->version == 1 ? 0 : (uint16_t)take_le(&at, USE_BYTES);
    uint64_t key_field = take_trusted_varint(&at), value_length = take_trusted_varint(&at);
    int64_t deadline = key_field & 1 ? (int64_t)take_le(&at, 8) : NO_DEADLINE;
    const char *after_key = at + (key_field >> 1);
    record->entry = (struct entry){{at, key_field >> 1}, {after_key, value_length}, deadline, use};
    record->head_size = head.length;
    record->end = record->offset + head.length;
    record->value_check = 0;
    if (UNLIKELY(frozen_value_is_outlying(value_length))) {
        record->entry.value.data = NULL;
        record->end += value_length;
        if (header->version == 1)
            record->value_check = load_le(after_key, VERSION_1_VALUE_CHECK_BYTES);
        else
            record->end += frozen_checks_size(value_length);
    }
    if (UNLIKELY(head.data[FROZEN_CHECK_BYTES] != FROZEN_TYPE_STRING) &&
        !decode_collection((uint8_t)head.data[FROZEN_CHECK_BYTES], &record->entry))
        return false;
    return deadline >= 0 && record->db < MAX_DATABASES && record->end <= header->records_end;
}
