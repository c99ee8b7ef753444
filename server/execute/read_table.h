/* Which clients have read which keys, for tracking.h. It is a live table whose values are lists of readers,
 * in the order of their slots. A client that leaves is not looked for in it. It stays in a list until the key
 * goes, or the slot's next holder reads that key, so no list is longer than the number of slots. */
#pragma once

#include "storage/live/table.h"

struct reader {
    uint32_t slot;
    uint32_t serial; /* tells the slot's holders apart */
};

/* Must not move once initialized. */
struct read_table {
    struct store store;
    struct table *table; /* NULL while it is unused */
    size_t item_count;   /* of readers, in all the lists */
};

/* It must not use the table. */
struct reader_handler {
    void (*tell)(void *context, struct reader reader, struct slice key);
    void *context;
};

void read_table_init(struct read_table *reads, struct random *random);
void read_table_deinit(struct read_table *reads);

/* The key keeps the earliest deadline that it is given. False when memory has run out. */
bool read_table_add(struct read_table *reads, struct slice key, struct reader reader, int64_t deadline);

/* Each forgets one key, and tells its readers. The second is for a table that is not empty. */
void read_table_remove(struct read_table *reads, struct slice key, struct reader_handler handler);
void read_table_remove_any(struct read_table *reads, struct reader_handler handler);

/* Does that for some keys whose deadlines have passed. False when there are no more. */
bool read_table_expire(struct read_table *reads, int64_t now_ms, struct reader_handler handler);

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
