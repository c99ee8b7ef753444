/* The snapshot file's layout, shared by its reader and its builder. docs/formats.md specifies it.
 *
 *     header | records | index of each database | descriptor of each database | header again
 *
 * Every header, record, descriptor and 64-byte index line has a checksum of its own, so a lookup checks
 * exactly the bytes that it uses. */
#pragma once

#include "common/buffer.h"
#include "storage/entry.h"
#include "storage/hash.h"
#include "storage/position.h"

#define FROZEN_MAGIC "FIRNFKS\n"
#define FROZEN_MAX_KEYS ((uint64_t)1 << 31) /* in one database */
#define FROZEN_VALUE_PIECE (64 * KIB)       /* each piece of an outlying value has a checksum */

enum {
    FROZEN_VERSION = 2, /* the one that is written */
    FROZEN_HEADER_BYTES = 128,
    FROZEN_TYPE_STRING = 1, /* and the other types in order */
    FROZEN_TYPE_IS_FLAT = 0x10,
    FROZEN_INLINE_VALUE_MAX = 4096, /* a longer value is outlying: it follows the head */
    FROZEN_PIECE_CHECK_BYTES = 8,
    FROZEN_RECORD_PREFIX_MAX = 13 + 2 * VARINT_MAX_BYTES,

    FROZEN_LINE_BYTES = 64,
    FROZEN_CHECK_BYTES = 4,
    FROZEN_OFFSET_BYTES = 6,
    FROZEN_SLOTS_PER_LINE = 10,
    /* A line of buckets has the number of its first slot, then for each bucket 16 bits: where its slots end,
     * counted from that one, and above that which second-level function it uses. */
    FROZEN_BUCKETS_PER_LINE = 27,
    FROZEN_ORDINAL_AT = FROZEN_CHECK_BYTES + 1 + 2, /* in a record, after its check, type and database */
    FROZEN_BUCKETS_AT = FROZEN_CHECK_BYTES + FROZEN_OFFSET_BYTES,
    FROZEN_BUCKET_END_BITS = 10,
    FROZEN_BUCKET_END_MAX = (1 << FROZEN_BUCKET_END_BITS) - 1,
    FROZEN_SECOND_FUNCTIONS = 1 << (16 - FROZEN_BUCKET_END_BITS),
    FROZEN_MAX_SLOTS_PER_KEY = 4,
};

struct frozen_header {
    uint32_t version, table_count;
    uint64_t id;   /* names this state of the data, for the write log to refer to */
    uint64_t salt; /* seeds every other checksum in the file */
    int64_t instant_ms, build_ms;
    uint64_t records_end, descriptors_offset, file_size;
    uint64_t log_sequence; /* of a log segment that should be there to follow it, or 0 */
    /* With a history only if the file is exactly that state, expired keys and all. */
    struct position position;
};

/* One database's descriptor. It has as many buckets as keys. */
struct frozen_table {
    union {
        struct {
            uint64_t db, keys, with_deadline;
            int64_t earliest_deadline, mean_deadline;
            uint64_t slots, index_offset;
            uint64_t first_draws, second_draws, shared_buckets; /* how the build went; the last need a draw */
            struct hash_function first;
            uint64_t second[2 * FROZEN_SECOND_FUNCTIONS]; /* pairs (a, b) for (a * hash + b) mod p */
        };
        uint64_t words[10 + HASH_WORDS + 2 * FROZEN_SECOND_FUNCTIONS];
    };
};

#define FROZEN_DESCRIPTOR_BYTES (sizeof(struct frozen_table) + 8)

struct frozen_record {
    unsigned db;
    uint32_t ordinal;   /* counts the database's records in file order */
    struct entry entry; /* an outlying value's `data` is NULL until it is loaded */
    uint64_t offset, end;
    size_t head_size;     /* everything but an outlying value and its checksums, which follow */
    uint64_t value_check; /* in version 1 */
};

static inline bool frozen_value_is_outlying(size_t length) {
    return length > FROZEN_INLINE_VALUE_MAX;
}

/* The bytes of checksums for this many bytes of an outlying value. */
static inline size_t frozen_checks_size(size_t length) {
    return round_up(length, FROZEN_VALUE_PIECE) / FROZEN_VALUE_PIECE * FROZEN_PIECE_CHECK_BYTES;
}

static inline uint64_t frozen_slots_offset(const struct frozen_table *table) {
    return table->index_offset +
           (table->keys + FROZEN_BUCKETS_PER_LINE - 1) / FROZEN_BUCKETS_PER_LINE * FROZEN_LINE_BYTES;
}

static inline uint64_t frozen_index_end(const struct frozen_table *table) {
    return frozen_slots_offset(table) +
           (table->slots + FROZEN_SLOTS_PER_LINE - 1) / FROZEN_SLOTS_PER_LINE * FROZEN_LINE_BYTES;
}

/* Which of a bucket's `width` slots a key with this first-level hash has. */
static inline uint64_t frozen_second_hash(const struct frozen_table *table, size_t function, uint64_t hash,
                                          uint64_t width) {
    return hash_scale(hash_affine(table->second[2 * function], hash, table->second[2 * function + 1]), width);
}

void frozen_header_encode(char *bytes, const struct frozen_header *header);

/* The error reads on from the file's name. */
bool frozen_header_decode(const char *bytes, struct frozen_header *header, struct error *error);

void frozen_table_encode(char *bytes, const struct frozen_table *table, uint64_t salt);
bool frozen_table_decode(const char *bytes, struct frozen_table *table, const struct frozen_header *header);

void frozen_line_set_check(char *line, uint64_t salt, uint64_t offset);
bool frozen_line_is_sound(const char *line, uint64_t salt, uint64_t offset);

/* Appends the head of a record, given its db, ordinal, entry and offset. */
void frozen_head_append(struct buffer *out, const struct frozen_record *record, uint64_t salt);

/* What a head says of itself in its first FROZEN_RECORD_PREFIX_MAX bytes, or as many as there are. Nothing is
 * verified yet. */
struct head_claim {
    size_t size; /* 0 if they are no head */
    size_t value_length;
};

struct head_claim frozen_head_claim(struct slice prefix, const struct frozen_header *header);

static inline size_t frozen_head_size(struct slice prefix, const struct frozen_header *header) {
    return frozen_head_claim(prefix, header).size;
}

/* Verifies a whole head and fills in `record`, whose `offset` is given. The record borrows from `head`. A
 * collection that is not outlying is checked too. */
bool frozen_head_decode(struct slice head, const struct frozen_header *header, struct frozen_record *record);

/* The checksum of the piece of an outlying value that lies at `offset`. */
uint64_t frozen_piece_check(struct slice piece, uint64_t salt, uint64_t offset);
