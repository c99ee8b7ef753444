/* Finding keys in a snapshot: a perfect hash table after Fredman, Komlós and Szemerédi.
 *
 * The first function sends a key to one of n buckets. A bucket of c keys has c * c slots and a second
 * function under which they do not collide. A lookup, hit or miss, is two hash evaluations, two index lines
 * and at most one key comparison. */
#pragma once

#include "storage/frozen/frozen.h"
#include "storage/frozen/value.h"

/* Most heads fit, and are then copied out in one go, at a fixed size. The header's copy at the end of the
 * file keeps this from ever running past it. */
enum { FROZEN_FIRST_READ_BYTES = 64 };

/* A lookup in stages. Each says what the next will read, so that many lookups can prefetch together. A stage
 * that meets a cold page wants nothing yet, since the key may never be looked up in earnest. */
struct frozen_search {
    enum status status; /* STATUS_OK while the key may still be there */
    uint64_t hash;
    uint64_t position;  /* a bucket, then a slot, then a record's offset */
    uint64_t next_read; /* the offset of 64 bytes */
};

struct frozen_search frozen_search_begin(const struct frozen_table *table, struct slice key);
struct frozen_search frozen_search_from_slot(const struct frozen_table *table, uint64_t slot);
void frozen_search_bucket(struct frozen *file, const struct frozen_table *table,
                          struct frozen_search *search);
void frozen_search_slot(struct frozen *file, struct frozen_search *search);

/* After those: what the record says that its ordinal is, unchecked, and so only for a prefetch. Or 0. */
uint32_t frozen_search_guess_ordinal(struct frozen *file, const struct frozen_search *search);

/* Wherever a record comes with a scratch buffer, it borrows from that buffer. */
enum status frozen_read_record(struct frozen *file, const struct frozen_table *table, uint64_t offset,
                               struct buffer *scratch, struct frozen_record *record);

/* The last stage. With STATUS_COLD, this and the functions below leave a want in the gate. */
enum status frozen_search_finish(struct frozen *file, const struct frozen_table *table,
                                 const struct frozen_search *search, struct slice key, struct buffer *scratch,
                                 struct frozen_record *record);

/* All four stages. */
enum status frozen_find(struct frozen *file, const struct frozen_table *table, struct slice key,
                        struct buffer *scratch, struct frozen_record *record);

/* Only to learn whether the key is cold, and to want it if so: with its value, if that is small. */
enum status frozen_probe(struct frozen *file, const struct frozen_table *table, struct slice key,
                         bool with_value, struct buffer *scratch, struct frozen_record *record);

/* STATUS_MISSING for an empty slot. */
enum status frozen_at_slot(struct frozen *file, const struct frozen_table *table, uint64_t slot,
                           struct buffer *scratch, struct frozen_record *record);

/* How many slots a bucket has: the square of its number of keys. */
enum status frozen_bucket_width(struct frozen *file, const struct frozen_table *table, uint64_t bucket,
                                uint64_t *width);
