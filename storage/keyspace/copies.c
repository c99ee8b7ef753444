/* Copies in memory of large collections that have been read while their keys stay frozen: in a view, or where
 * there is no thaw. They are a cache: a write takes a copy over, and one that is not used is dropped. No key
 * is evicted or refused for their sake.
 *
 * They are the entries of a table, by file and offset. An entry's deadline is when it was last used, or for
 * one that is held when that ends. */
#include "storage/keyspace/internal.h"
#include "storage/keyspace/loads.h"

#define MANY_BYTES (256 * MIB)

enum {
    IDLE_MS = 30 * 1000,
    IDLE_MS_WHEN_MANY = 1000,
    HELD_MS = 300, /* a request that waits for a load is run again at each tick, and holds its copies anew */
    SWEEP_INTERVAL_MS = 500,
    SEEN_PER_STEP = 64,
};

struct copy_name {
    uint64_t salt, offset;
};

static struct slice name_for(const struct frozen *file, const struct frozen_record *record,
                             struct copy_name *name) {
    *name = (struct copy_name){file->header.salt, record->offset};
    return (struct slice){(const char *)name, sizeof *name};
}

static struct place find_copy(const struct keyspace *keys, const struct frozen *file,
                              const struct frozen_record *record) {
    struct copy_name name;
    return keys->copies.table ? table_find(keys->copies.table, name_for(file, record, &name))
                              : (struct place){0};
}

struct large *copies_find(const struct keyspace *keys, const struct frozen *file,
                          const struct frozen_record *record) {
    uint32_t node = find_copy(keys, file, record).node;
    if (!node) return NULL;
    struct entry entry = table_entry(keys->copies.table, node);
    return entry_large(&entry);
}

/* Never NO_DEADLINE. */
static int64_t time_after(const struct keyspace *keys, int64_t ms) {
    return MAX(keys->steady_ms, 1) + ms;
}

static void keep_for(struct keyspace *keys, const struct frozen *file, const struct frozen_record *record,
                     int64_t ms) {
    uint32_t node = find_copy(keys, file, record).node;
    if (node) table_set_deadline(keys->copies.table, node, time_after(keys, ms));
}

void copies_hold(struct keyspace *keys, const struct frozen *file, const struct frozen_record *record) {
    keep_for(keys, file, record, HELD_MS);
}

static enum status add_copy(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                            struct large **large) {
    struct size_estimate size;
    enum status status = load_measure(keys, file, record, &size);
    if (status != STATUS_OK) return status;
    size_t bytes = size.likely;
    if (!keyspace_claim(keys, (struct claim){bytes, bytes, .kind = CLAIM_FOR_COPY})) return STATUS_NO_ROOM;
    if (!keys->copies.table) keys->copies.table = table_create(&keys->store);
    *large = keys->copies.table ? load_begin(keys, file, record, bytes) : NULL;
    if (!*large) return STATUS_NO_MEMORY;

    struct copy_name name;
    struct entry entry = entry_holding(name_for(file, record, &name), large, time_after(keys, 0));
    if (!table_put(keys->copies.table, table_find(keys->copies.table, entry.key), &entry)) {
        store_discard(&(*large)->tenant);
        return STATUS_NO_MEMORY;
    }
    if (keys->allowance != SIZE_MAX) keys->allowance -= bytes; /* no read gets an allowance of its own */
    return STATUS_OK;
}

enum status copies_get(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                       struct large **large) {
    *large = copies_find(keys, file, record);
    if (!*large) return add_copy(keys, file, record, large);
    keep_for(keys, file, record, 0);
    return STATUS_OK;
}

void copies_hand_over(struct keyspace *keys, const struct frozen *file, const struct frozen_record *record) {
    table_remove_sparing_tenant(keys->copies.table, find_copy(keys, file, record));
}

size_t keyspace_copy_bytes(const struct keyspace *keys) {
    return keys->copies.table ? keys->copies.table->tenant.bytes : 0;
}

/* Looks at the next few, and drops the first that has been idle for so long. */
static bool drop_idle(struct keyspace *keys, int64_t idle_ms) {
    struct copies *copies = &keys->copies;
    struct table *table = copies->table;
    copies->next = copies->next > 0 ? MIN(copies->next, table->count) : table->count;
    for (size_t seen = 0; copies->next > 0 && seen < SEEN_PER_STEP; seen++) {
        struct entry entry = table_entry(table, copies->next--);
        struct large *large = entry_large(&entry);
        const char *file_name;
        bool is_loading = large->source && load_failure(large, &file_name) == STATUS_OK;
        if (is_loading || time_after(keys, 0) - entry.deadline < idle_ms) continue;
        table_remove(table, table_find(table, entry.key));
        return true;
    }
    return false;
}

bool keyspace_drop_copies(struct keyspace *keys, size_t bytes) {
    size_t before = keyspace_copy_bytes(keys);
    /* Two looks in a row must fail, since the first may be at the end of a lap. */
    for (size_t failures = 0; keyspace_copy_bytes(keys) > bytes && failures < 2;)
        failures = drop_idle(keys, 0) ? 0 : failures + 1;
    return keyspace_copy_bytes(keys) < before;
}

bool copies_step(struct keyspace *keys) {
    struct copies *copies = &keys->copies;
    if (!copies->table || keys->steady_ms < copies->next_sweep_ms) return false;
    if (copies->table->count == 0) {
        table_discard(copies->table);
        copies->table = NULL;
        return true;
    }
    if (table_upkeep(copies->table)) return true;
    drop_idle(keys, keyspace_copy_bytes(keys) > MANY_BYTES ? IDLE_MS_WHEN_MANY : IDLE_MS);
    if (copies->next == 0) copies->next_sweep_ms = keys->steady_ms + SWEEP_INTERVAL_MS;
    return true;
}
