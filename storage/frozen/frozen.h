/* Reading a snapshot in place: a perfect hash table after Fredman, Komlós and Szemerédi.
 *
 * The first function sends a key to one of n buckets. A bucket of c keys has c * c slots and a second
 * function under which they do not collide. A lookup, hit or miss, is two hash evaluations, two index lines
 * and at most one key comparison. Opening a file reads only its header and descriptors. */
#pragma once

#include "storage/frozen/format.h"
#include "storage/frozen/mapping.h"

struct frozen {
    int fd;
    struct frozen_header header;
    struct mapping mapping;
    char name[FILE_NAME_SIZE]; /* for messages */
    unsigned references;
    /* If set, the last release calls this, and it must get frozen_close called. Closing the last handle on
     * a large deleted file is slow. */
    void (*dispose)(struct frozen *file, void *context);
    void *dispose_context;
    struct frozen_table tables[]; /* by ascending database; none is empty */
};

bool frozen_read_header(int fd, const char *name, struct frozen_header *header, struct error *error);

/* Takes over `fd`, also on failure. The caller holds the one reference. */
struct frozen *frozen_open(int fd, const char *name, struct error *error);
void frozen_close(struct frozen *file);
struct frozen *frozen_retain(struct frozen *file);
void frozen_release(struct frozen *file);

/* From now on reads from `fd`, which it takes over: a copy of the same file. No other thread is reading. */
void frozen_switch_to_copy(struct frozen *file, int fd);

/* NULL for a database with no keys. */
const struct frozen_table *frozen_table_of(const struct frozen *file, unsigned db);

struct frozen_totals {
    uint64_t keys, with_deadline, slots, index_bytes, first_draws, second_draws, shared_buckets;
};
struct frozen_totals frozen_totals(const struct frozen *file);

/* The same and more, under the names that users see. */
enum { FROZEN_FIGURES = 12 };
struct frozen_figure {
    const char *name;
    uint64_t value;
};
void frozen_figures(const struct frozen *file, struct frozen_figure figures[FROZEN_FIGURES]);

/* A lookup in stages. Each says what the next will read, so that many lookups can prefetch together. */
struct frozen_search {
    enum status status; /* STATUS_OK while the key may still be there */
    uint64_t hash;
    uint64_t position;  /* a bucket, then a slot, then a record's offset */
    uint64_t next_read; /* the offset of 64 bytes */
};

struct frozen_search frozen_search_begin(const struct frozen_table *table, struct slice key);
void frozen_search_bucket(struct frozen *file, const struct frozen_table *table,
                          struct frozen_search *search);
void frozen_search_slot(struct frozen *file, const struct frozen_table *table, struct frozen_search *search);

/* Wherever a record comes with a scratch buffer, it borrows from that buffer. */
enum status frozen_search_finish(struct frozen *file, const struct frozen_table *table,
                                 const struct frozen_search *search, struct slice key, struct buffer *scratch,
                                 struct frozen_record *record);

/* All four stages. */
enum status frozen_find(struct frozen *file, const struct frozen_table *table, struct slice key,
                        struct buffer *scratch, struct frozen_record *record);

/* STATUS_MISSING for an empty slot. */
enum status frozen_at_slot(struct frozen *file, const struct frozen_table *table, uint64_t slot,
                           struct buffer *scratch, struct frozen_record *record);

/* How many slots a bucket has: the square of its number of keys. */
enum status frozen_bucket_width(struct frozen *file, const struct frozen_table *table, uint64_t bucket,
                                uint64_t *width);

/* Reads a record's value into `scratch` if it is outlying. Any thread may call it. */
enum status frozen_load_value(int fd, struct frozen_record *record, struct buffer *scratch);
