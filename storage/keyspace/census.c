#include "storage/keyspace/internal.h"

enum { KEY_OVERHEAD = sizeof(struct node) + sizeof(uint32_t) }; /* its node and a slot */

static struct tally tally_of(const struct table *live) {
    if (!live) return (struct tally){0};
    return (struct tally){live->count, live->with_deadline, live->tenant.expiring_bytes, table_memory(live),
                          table_memory_reserved(live)};
}

static void replace_share(struct tally *sum, const struct tally *old, const struct tally *new) {
    sum->keys += new->keys - old->keys;
    sum->with_deadline += new->with_deadline - old->with_deadline;
    sum->record_bytes_with_deadline += new->record_bytes_with_deadline - old->record_bytes_with_deadline;
    sum->table_bytes += new->table_bytes - old->table_bytes;
    sum->table_bytes_reserved += new->table_bytes_reserved - old->table_bytes_reserved;
}

const struct tally *census_update(struct keyspace *keys) {
    struct census *census = &keys->census;
    while (census->stale_count > 0) {
        unsigned db = census->stale[--census->stale_count];
        struct database *database = &keys->databases[db];
        struct tally now = tally_of(database->live);
        replace_share(&census->total, &database->counted, &now);
        replace_share(&census->groups[db / DATABASES_PER_GROUP], &database->counted, &now);
        database->counted = now;
        database->is_stale = false;
        bit_set(census->may_need_upkeep, db);
    }
    return &census->total;
}

static size_t bitmap_bytes(const struct keyspace *keys) {
    return keys->backing ? keys->backing->bitmap_bytes : 0;
}

size_t keyspace_memory(struct keyspace *keys) {
    return store_memory(&keys->store) + census_update(keys)->table_bytes + bitmap_bytes(keys);
}

size_t keyspace_memory_reserved(struct keyspace *keys) {
    return store_memory_reserved(&keys->store, keyspace_copy_bytes(keys)) +
           census_update(keys)->table_bytes_reserved + bitmap_bytes(keys);
}

size_t keyspace_memory_evictable(struct keyspace *keys) {
    const struct tally *total = census_update(keys);
    if (keys->eviction.policy == EVICT_NOTHING) return 0;
    if (eviction_takes_any_key(&keys->eviction)) return keyspace_memory_reserved(keys) - bitmap_bytes(keys);
    return total->record_bytes_with_deadline + total->with_deadline * KEY_OVERHEAD;
}

size_t keyspace_entry_bytes(const struct entry *entry) {
    if (entry->form == FORM_FLAT) return KEY_OVERHEAD + record_size(entry);
    size_t held = entry->form == FORM_LARGE ? entry_tenant(entry)->bytes : 0;
    return KEY_OVERHEAD + heap_block_size(record_size(entry)) + held;
}

size_t keyspace_scratch_bytes(const struct keyspace *keys) {
    return keys->reading->head.capacity + keys->reading->value.capacity + keys->write_head.capacity +
           editor_space_bytes(&keys->editing);
}

size_t keyspace_live_keys(struct keyspace *keys) {
    return census_update(keys)->keys;
}
