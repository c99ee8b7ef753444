#include "server/execute/read_table.h"

enum { READER_BYTES = sizeof(uint64_t) };

void read_table_init(struct read_table *reads, struct random *random) {
    *reads = (struct read_table){0};
    store_init(&reads->store, random);
}

void read_table_deinit(struct read_table *reads) {
    store_deinit(&reads->store);
    buffer_release(&reads->scratch);
}

static size_t count_readers(struct slice list) {
    return list.length / READER_BYTES;
}

static uint64_t reader_at(struct slice list, size_t index) {
    return load_le(list.data + index * READER_BYTES, READER_BYTES);
}

static size_t count_readers_below(struct slice list, uint64_t reader) {
    size_t low = 0, high = count_readers(list);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (reader_at(list, middle) < reader)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void append_reader(struct buffer *list, uint64_t reader) {
    char bytes[READER_BYTES];
    store_le(bytes, reader, sizeof bytes);
    buffer_append(list, (struct slice){bytes, sizeof bytes});
}

/* Leaves out those that have gone, or a key that is never written would gather them for ever. */
static void append_current(struct buffer *list, struct slice from, const struct reader_handler *handler) {
    for (size_t i = 0; i < count_readers(from); i++)
        if (handler->is_current(handler->context, reader_at(from, i)))
            append_reader(list, reader_at(from, i));
}

bool read_table_add(struct read_table *reads, struct slice key, uint64_t reader,
                    const struct reader_handler *handler) {
    if (!reads->table && !(reads->table = table_create(&reads->store))) return false;
    struct place place = table_find(reads->table, key);
    struct slice old = place.node ? table_entry(reads->table, place.node).value : SLICE("");
    size_t below = count_readers_below(old, reader);
    if (below < count_readers(old) && reader_at(old, below) == reader) return true;

    struct buffer *list = &reads->scratch;
    buffer_rewind(list, 0);
    append_current(list, (struct slice){old.data, below * READER_BYTES}, handler);
    append_reader(list, reader);
    append_current(list, slice_after(old, below * READER_BYTES), handler);
    if (list->failed || !table_put(reads->table, place, &(struct entry){key, buffer_slice(list)}))
        return false;
    reads->item_count = reads->item_count - count_readers(old) + count_readers(buffer_slice(list));
    return true;
}

static void remove_at(struct read_table *reads, struct place place, const struct reader_handler *handler) {
    struct entry entry = table_entry(reads->table, place.node);
    for (size_t i = 0; i < count_readers(entry.value); i++)
        handler->tell(handler->context, reader_at(entry.value, i), entry.key);
    reads->item_count -= count_readers(entry.value);
    table_remove(reads->table, place);
}

void read_table_remove(struct read_table *reads, struct slice key, const struct reader_handler *handler) {
    if (read_table_count_keys(reads) == 0) return;
    struct place place = table_find(reads->table, key);
    if (place.node) remove_at(reads, place, handler);
}

void read_table_remove_any(struct read_table *reads, const struct reader_handler *handler) {
    uint32_t node = 1 + (uint32_t)random_below(reads->store.random, reads->table->count);
    remove_at(reads, table_find(reads->table, table_entry(reads->table, node).key), handler);
}

void read_table_clear(struct read_table *reads) {
    if (reads->table) table_discard(reads->table);
    reads->table = NULL;
    reads->item_count = 0;
    buffer_release(&reads->scratch);
}

bool read_table_upkeep(struct read_table *reads) {
    return (reads->table && table_upkeep(reads->table)) || store_reclaim_step(&reads->store);
}

size_t read_table_live_bytes(const struct read_table *reads) {
    return reads->table ? reads->table->tenant.bytes + table_memory(reads->table) : 0;
}

size_t read_table_memory(const struct read_table *reads) {
    return store_memory(&reads->store) + (reads->table ? table_memory(reads->table) : 0) +
           reads->scratch.capacity;
}
