/* Putting a frozen file under the live tables, and keeping count of what is left in it. */
#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

#include "storage/frozen/figures.h"
#include "storage/keyspace/internal.h"
#include "storage/keyspace/loads.h"

static bool init_layers(struct backing *backing) {
    for (size_t i = 0; i < backing->file->header.table_count; i++) {
        const struct frozen_table *table = &backing->file->tables[i];
        backing->layers[i] = (struct layer){
            .table = table,
            .remaining = table->keys,
            .with_deadline = table->with_deadline,
            .deadline_sum = (int128)table->mean_deadline * table->with_deadline,
            .db = (unsigned)table->db,
        };
        if (!region_resize(&backing->layers[i].gone, bitset_bytes(table->keys))) return false;
        backing->remaining += table->keys;
        backing->bitmap_bytes += backing->layers[i].gone.size;
        if (table->with_deadline < table->keys) backing->known.smallest.lasting = 1;
        if (table->with_deadline == 0) continue;
        backing->known.smallest.expiring = 1;
        backing->known.earliest_deadline = MIN(backing->known.earliest_deadline, table->earliest_deadline);
    }
    return true;
}

struct backing *keyspace_prepare_backing(const struct keyspace *keys, struct frozen *file,
                                         struct error *error) {
    size_t count = file->header.table_count;
    if (count > 0 && file->tables[count - 1].db >= keys->database_count) {
        error_set(error, 0, "%s has keys in database %" PRIu64 ", but 'databases' is %u", file->name,
                  file->tables[count - 1].db, keys->database_count);
        return NULL;
    }
    struct backing *backing = calloc(1, sizeof *backing + count * sizeof backing->layers[0]);
    if (backing) {
        backing->file = frozen_retain(file);
        backing->walk = frozen_walk_start(file->fd, &file->header);
        backing->walk.gated = file;
        backing->known = NOTHING_REMAINS;
        if (init_layers(backing)) return backing;
    }
    backing_destroy(backing);
    error_set(error, ENOMEM, "cannot open %s", file->name);
    return NULL;
}

void backing_abandon_partial(struct backing *backing) {
    if (!backing->partial.table) return;
    heap_free(&backing->partial.table->store->heap, backing->partial.staged);
    backing->walk.offset = backing->partial.record.offset;
    backing->partial.table = NULL;
}

void backing_destroy(struct backing *backing) {
    if (!backing) return;
    backing_abandon_partial(backing);
    for (size_t i = 0; i < backing->file->header.table_count; i++) region_release(&backing->layers[i].gone);
    frozen_walk_stop(&backing->walk);
    frozen_release(backing->file);
    free(backing);
}

void keyspace_install_backing(struct keyspace *keys, struct backing *backing) {
    for (unsigned db = 0; db < keys->used_databases; db++) {
        keyspace_discard(keys, db);
        keys->databases[db].generation++;
    }
    assert(!keys->backing || keys->backing->remaining == 0); /* each of its layers was in some database */
    backing_destroy(keys->backing);
    keys->backing = backing;
    for (size_t i = 0; i < backing->file->header.table_count; i++) {
        assert(backing->layers[i].db < keys->database_count);
        keys->databases[backing->layers[i].db].layer = &backing->layers[i];
        keys->used_databases = MAX(keys->used_databases, backing->layers[i].db + 1);
    }
    keys->epoch++;
    keyspace_request_upkeep(keys);
}

static uint32_t keys_likely_written(const struct keyspace *keys, const struct layer *layer, uint64_t bytes) {
    bool all_will_thaw = keys->thaws_on_read && keys->limit == 0;
    if (!layer || !all_will_thaw) return 0;
    uint64_t file_bytes = keys->backing->file->header.file_size;
    return (uint32_t)((uint128)MIN(layer->remaining, TABLE_MAX_KEYS) * MIN(bytes, file_bytes) / file_bytes);
}

void keyspace_expect_writes(struct keyspace *keys, uint64_t bytes) {
    for (unsigned db = 0; db < keys->used_databases; db++) {
        uint32_t expected = keys_likely_written(keys, keys->databases[db].layer, bytes);
        if (!keys->databases[db].live && expected <= TABLE_MIN_SLOTS) continue;
        struct table *live = keyspace_live_table(keys, db);
        if (live) table_expect(live, expected);
    }
}

struct keyspace *keyspace_create_view(struct keyspace *keys, struct frozen *file, struct error *error) {
    struct keyspace *view = keyspace_create(keys->database_count, random_from_system());
    if (!view) {
        error_set(error, ENOMEM, "cannot open %s", file->name);
        return NULL;
    }
    struct backing *backing = keyspace_prepare_backing(view, file, error);
    if (!backing) {
        keyspace_destroy(view);
        return NULL;
    }
    view->reading = keys->reading;
    view->home = keys;
    keyspace_install_backing(view, backing);
    keyspace_set_time(view, file->header.instant_ms);
    return view;
}

struct frozen *keyspace_backing_file(const struct keyspace *keys) {
    return keys->backing ? keys->backing->file : NULL;
}

struct thaw_progress keyspace_thaw_progress(const struct keyspace *keys, struct thaw_room room) {
    const struct backing *backing = keys->backing;
    struct thaw_progress progress = {0};
    if (!backing) return progress;
    if (backing->remaining > 0)
        progress = (struct thaw_progress){.remaining = backing->remaining,
                                          .has_room = backing_fits_room(backing, room),
                                          .damaged = backing->state == WALK_DAMAGED};
    loads_add_progress(keys, &progress);
    if (progress.remaining > 0) progress.total = frozen_totals(backing->file).keys;
    return progress;
}

void backing_remove_layer(struct keyspace *keys, struct layer *layer) {
    assert(keys->databases[layer->db].layer == layer);
    assert(layer->remaining <= keys->backing->remaining);
    keys->backing->remaining -= layer->remaining;
    layer->remaining = 0;
    keys->databases[layer->db].layer = NULL;
    keys->epoch++;
}

/* A forged file can repeat an ordinal, so the caller has checked that the layer still has this one. The
 * file's count of deadlines can be false too, which is why that is tested and not asserted. */
void backing_remove_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record) {
    assert(record->ordinal < layer->table->keys);
    assert(layer->remaining > 0 && layer_has(layer, record->ordinal));
    bit_set(layer->gone.data, record->ordinal);
    if (record->entry.deadline != NO_DEADLINE && layer->with_deadline > 0) {
        layer->with_deadline--;
        layer->deadline_sum = layer->with_deadline ? layer->deadline_sum - record->entry.deadline : 0;
    }
    keys->backing->remaining--;
    if (--layer->remaining == 0) backing_remove_layer(keys, layer);
}
