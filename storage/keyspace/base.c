/* Putting a frozen file under the live tables, and keeping count of what is left in it. */
#include <inttypes.h>
#include <stdlib.h>

#include "storage/frozen/figures.h"
#include "storage/keyspace/internal.h"

static bool init_layers(struct base *base) {
    for (size_t i = 0; i < base->file->header.table_count; i++) {
        const struct frozen_table *table = &base->file->tables[i];
        base->layers[i] = (struct layer){
            .table = table,
            .remaining = table->keys,
            .with_deadline = table->with_deadline,
            .deadline_sum = (int128)table->mean_deadline * table->with_deadline,
            .db = (unsigned)table->db,
        };
        if (!region_resize(&base->layers[i].gone, bitset_bytes(table->keys))) return false;
        base->remaining += table->keys;
        base->bitmap_bytes += base->layers[i].gone.size;
        if (table->with_deadline < table->keys) base->known.smallest.lasting = 1;
        if (table->with_deadline == 0) continue;
        base->known.smallest.expiring = 1;
        base->known.earliest_deadline = MIN(base->known.earliest_deadline, table->earliest_deadline);
    }
    return true;
}

struct base *keyspace_prepare_base(const struct keyspace *keys, struct frozen *file, struct error *error) {
    size_t count = file->header.table_count;
    if (count > 0 && file->tables[count - 1].db >= keys->database_count) {
        error_set(error, 0, "%s has keys in database %" PRIu64 ", but 'databases' is %u", file->name,
                  file->tables[count - 1].db, keys->database_count);
        return NULL;
    }
    struct base *base = calloc(1, sizeof *base + count * sizeof base->layers[0]);
    if (base) {
        base->file = frozen_retain(file);
        base->walk = frozen_walk_start(file->fd, &file->header);
        base->known = NOTHING_REMAINS;
        if (init_layers(base)) return base;
    }
    base_destroy(base);
    error_set(error, ENOMEM, "cannot open %s", file->name);
    return NULL;
}

void base_abandon_partial(struct base *base) {
    if (!base->partial.table) return;
    heap_free(&base->partial.table->store->heap, base->partial.staged);
    base->walk.offset = base->partial.record.offset;
    base->partial.table = NULL;
}

void base_destroy(struct base *base) {
    if (!base) return;
    base_abandon_partial(base);
    for (size_t i = 0; i < base->file->header.table_count; i++) region_release(&base->layers[i].gone);
    frozen_walk_stop(&base->walk);
    frozen_release(base->file);
    free(base);
}

void keyspace_install_base(struct keyspace *keys, struct base *base) {
    for (unsigned db = 0; db < keys->used_databases; db++) {
        keyspace_discard(keys, db);
        keys->databases[db].generation++;
    }
    base_destroy(keys->base);
    keys->base = base;
    for (size_t i = 0; i < base->file->header.table_count; i++) {
        keys->databases[base->layers[i].db].layer = &base->layers[i];
        keys->used_databases = MAX(keys->used_databases, base->layers[i].db + 1);
    }
    keys->epoch++;
}

struct keyspace *keyspace_create_view(struct keyspace *keys, struct frozen *file, struct error *error) {
    struct keyspace *view = keyspace_create(keys->database_count, random_from_system());
    if (!view) {
        error_set(error, ENOMEM, "cannot open %s", file->name);
        return NULL;
    }
    struct base *base = keyspace_prepare_base(view, file, error);
    if (!base) {
        keyspace_destroy(view);
        return NULL;
    }
    view->reading = keys->reading;
    keyspace_install_base(view, base);
    keyspace_set_time(view, file->header.instant_ms);
    return view;
}

struct frozen *keyspace_base_file(const struct keyspace *keys) {
    return keys->base ? keys->base->file : NULL;
}

struct thaw_progress keyspace_thaw_progress(const struct keyspace *keys, struct thaw_room room) {
    const struct base *base = keys->base;
    if (!base || base->remaining == 0) return (struct thaw_progress){0};
    return (struct thaw_progress){frozen_totals(base->file).keys, base->remaining, base_fits_room(base, room),
                                  base->damaged};
}

void base_remove_layer(struct keyspace *keys, struct layer *layer) {
    keys->base->remaining -= layer->remaining;
    layer->remaining = 0;
    keys->databases[layer->db].layer = NULL;
    keys->epoch++;
}

void base_remove_key(struct keyspace *keys, struct layer *layer, const struct frozen_record *record) {
    bit_set(layer->gone.data, record->ordinal);
    if (record->entry.deadline != NO_DEADLINE && layer->with_deadline > 0) {
        layer->with_deadline--;
        layer->deadline_sum = layer->with_deadline ? layer->deadline_sum - record->entry.deadline : 0;
    }
    keys->base->remaining--;
    if (--layer->remaining == 0) base_remove_layer(keys, layer);
}
