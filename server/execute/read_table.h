/* Which clients have read which keys, for tracking.h. It is a live table whose values are sorted lists of
 * readers' numbers. A client that leaves is not looked for in it: its number only stops being current. */
#pragma once

#include "common/buffer.h"
#include "storage/live/table.h"

/* Must not move once initialized. */
struct read_table {
    struct store store;
    struct table *table; /* NULL while it is unused */
    size_t item_count;   /* of numbers, in all the lists */
    struct buffer scratch;
};

/* The functions must not use the table. */
struct reader_handler {
    bool (*is_current)(void *context, uint64_t reader);
    void (*tell)(void *context, uint64_t reader, struct slice key);
    void *context;
};

void read_table_init(struct read_table *reads, struct random *random);
void read_table_deinit(struct read_table *reads);

/* False when memory has run out. */
bool read_table_add(struct read_table *reads, struct slice key, uint64_t reader,
                    const struct reader_handler *handler);

/* Each forgets one key, and tells its readers. The second is for a table that is not empty. */
void read_table_remove(struct read_table *reads, struct slice key, const struct reader_handler *handler);
void read_table_remove_any(struct read_table *reads, const struct reader_handler *handler);

/* Tells no one. The memory goes in steps. */
void read_table_clear(struct read_table *reads);

/* One bounded step of resizing or of giving memory back. False when there was nothing to do. */
bool read_table_upkeep(struct read_table *reads);

static inline size_t read_table_count_keys(const struct read_table *reads) {
    return reads->table ? reads->table->count : 0;
}

/* The bytes of its present keys; and with those that have yet to be given back. */
size_t read_table_live_bytes(const struct read_table *reads);
size_t read_table_memory(const struct read_table *reads);
