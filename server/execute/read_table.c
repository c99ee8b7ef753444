#include "server/execute/read_table.h"

void read_table_init(struct read_table *reads, struct random *random) {
    *reads = (struct read_table){0};
    store_init(&reads->store, random);
}

void read_table_deinit(struct read_table *reads) {
    store_deinit(&reads->store);
}

static size_t count_readers(struct slice list) {
    return list.length / sizeof(struct reader);
}

static struct reader reader_at(struct slice list, size_t index) {
    struct reader reader;
    memcpy(&reader, list.data + index * sizeof reader, sizeof reader);
    return reader;
}

static size_t count_readers_below(struct slice list, uint32_t slot) {
    size_t low = 0, high = count_readers(list);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (reader_at(list, middle).slot < slot)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool add_to_list(struct read_table *reads, uint32_t node, struct reader reader) {
    struct slice list = table_entry(reads->table, node).value, bytes = {(const char *)&reader, sizeof reader};
    size_t below = count_readers_below(list, reader.slot), offset = below * sizeof reader;
    if (below < count_readers(list) && reader_at(list, below).slot == reader.slot)
        return table_patch(reads->table, node, offset, bytes);
    if (!table_insert(reads->table, node, offset, bytes)) return false;
    reads->item_count++;
    return true;
}

static bool lower_deadline(struct table *table, uint32_t node, int64_t deadline) {
    int64_t old = table_entry(table, node).deadline;
    if (deadline == NO_DEADLINE || (old != NO_DEADLINE && old <= deadline)) return true;
    return table_set_deadline(table, node, deadline);
}

bool read_table_add(struct read_table *reads, struct slice key, struct reader reader, int64_t deadline) {
    if (!reads->table && !(reads->table = table_create(&reads->store))) return false;
    struct place place = table_find(reads->table, key);
    if (place.node)
        return add_to_list(reads, place.node, reader) && lower_deadline(reads->table, place.node, deadline);
    struct entry entry = {key, {(const char *)&reader, sizeof reader}, deadline};
    if (!table_put(reads->table, place, &entry)) return false;
    reads->item_count++;
    return true;
}

void read_table_remove(struct read_table *reads, struct slice key, struct reader_handler handler) {
    if (read_table_count_keys(reads) == 0) return;
    struct place place = table_find(reads->table, key);
    if (!place.node) return;
    struct slice list = table_entry(reads->table, place.node).value;
    for (size_t i = 0; i < count_readers(list); i++) handler.tell(handler.context, reader_at(list, i), key);
    reads->item_count -= count_readers(list);
    table_remove(reads->table, place);
}

struct removal {
    struct read_table *reads;
    struct reader_handler handler;
};

static bool remove_node(void *context, uint32_t node) {
    const struct removal *removal = context;
    read_table_remove(removal->reads, table_entry(removal->reads->table, node).key, removal->handler);
    return true;
}

void read_table_remove_any(struct read_table *reads, struct reader_handler handler) {
    remove_node(&(struct removal){reads, handler},
                1 + (uint32_t)random_below(reads->store.random, reads->table->count));
}

bool read_table_expire(struct read_table *reads, int64_t now_ms, struct reader_handler handler) {
    if (!reads->table || reads->table->with_deadline == 0) return false;
    size_t run = deadlines_next_run(&reads->table->deadlines, 0, MAX(now_ms - 1, 0));
    return run != NO_RUN &&
           table_sweep_run(reads->table, run, now_ms, remove_node, &(struct removal){reads, handler});
}

void read_table_clear(struct read_table *reads) {
    if (reads->table) table_discard(reads->table);
    reads->table = NULL;
    reads->item_count = 0;
}

bool read_table_upkeep(struct read_table *reads) {
    return (reads->table && table_upkeep(reads->table)) || store_reclaim_step(&reads->store);
}

size_t read_table_live_bytes(const struct read_table *reads) {
    return reads->table ? reads->table->tenant.bytes + table_memory(reads->table) : 0;
}

size_t read_table_memory(const struct read_table *reads) {
    return store_memory(&reads->store) + (reads->table ? table_memory(reads->table) : 0);
}
