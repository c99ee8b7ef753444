/* An entry as the live table holds it, in one block. A string is
 *
 *     varint(key length << 2 | deadline form)  varint(value length)  key  value  deadline
 *
 * A collection has RECORD_IS_TAGGED for its deadline form, and before its deadline a byte that gives the true
 * one, its type and its form. So a string pays nothing for there being other types.
 *
 * The deadline comes last so that adding or removing one moves nothing else. */
#pragma once

#include "common/bytes.h"
#include "storage/entry.h"

enum deadline_form {
    DEADLINE_ABSENT,
    DEADLINE_NEAR, /* six bytes, which last until the year 10889 */
    DEADLINE_FAR,  /* eight */
};

enum { RECORD_IS_TAGGED = 3, TAG_FORM_SHIFT = 2, TAG_TYPE_SHIFT = 4 };

static inline enum deadline_form deadline_form_of(int64_t deadline) {
    if (deadline == NO_DEADLINE) return DEADLINE_ABSENT;
    return deadline >> 48 == 0 ? DEADLINE_NEAR : DEADLINE_FAR;
}

static inline size_t record_header_size(const struct entry *entry) {
    return varint_size(entry->key.length << 2) + varint_size(entry->value.length);
}

static ALWAYS_INLINE size_t record_size(const struct entry *entry) {
    enum deadline_form form = deadline_form_of(entry->deadline);
    size_t deadline_size = form == DEADLINE_ABSENT ? 0 : form == DEADLINE_NEAR ? 6 : 8;
    size_t tag_size = entry->type == TYPE_STRING ? 0 : 1;
    return record_header_size(entry) + entry->key.length + entry->value.length + tag_size + deadline_size;
}

/* Writes the header and the deadline, and returns the place of the key, which the value follows. */
static ALWAYS_INLINE char *record_write_around_key(char *record, const struct entry *entry) {
    enum deadline_form form = deadline_form_of(entry->deadline);
    bool is_tagged = entry->type != TYPE_STRING;
    uint64_t first = entry->key.length << 2 | (is_tagged ? RECORD_IS_TAGGED : form);
    char *key = store_varint(store_varint(record, first), entry->value.length);
    char *after_value = key + entry->key.length + entry->value.length;
    if (UNLIKELY(is_tagged))
        *after_value++ = (char)(entry->type << TAG_TYPE_SHIFT | entry->form << TAG_FORM_SHIFT | (int)form);
    if (form == DEADLINE_NEAR) store_le(after_value, (uint64_t)entry->deadline, 6);
    if (form == DEADLINE_FAR) store_le(after_value, (uint64_t)entry->deadline, 8);
    return key;
}

/* With no value bytes given, their place is left as it is. */
static ALWAYS_INLINE void record_write(char *record, const struct entry *entry) {
    char *value = store_bytes(record_write_around_key(record, entry), entry->key.data, entry->key.length);
    if (entry->value.data) store_bytes(value, entry->value.data, entry->value.length);
}

static inline struct slice record_key(const char *record) {
    size_t length = take_trusted_varint(&record) >> 2;
    take_trusted_varint(&record);
    return (struct slice){record, length};
}

static ALWAYS_INLINE struct entry record_read(const char *record) {
    uint64_t first = take_trusted_varint(&record), value_length = take_trusted_varint(&record);
    struct entry entry = {.key = {record, first >> 2}, .value = {record + (first >> 2), value_length}};
    unsigned form = first & 3;
    if (LIKELY(form == DEADLINE_ABSENT)) return entry;
    const char *after_value = entry.value.data + value_length;
    if (form == RECORD_IS_TAGGED) {
        unsigned tag = (uint8_t)*after_value++;
        entry.type = (uint8_t)(tag >> TAG_TYPE_SHIFT);
        entry.form = tag >> TAG_FORM_SHIFT & 3;
        form = tag & 3;
    }
    if (form == DEADLINE_NEAR) entry.deadline = (int64_t)load_le(after_value, 6);
    if (form == DEADLINE_FAR) entry.deadline = (int64_t)load_le(after_value, 8);
    return entry;
}
