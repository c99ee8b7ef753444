/* The owner's side of a freeze. */
#include "storage/keyspace/freeze.h"

#include <assert.h>
#include <stdlib.h>

#include "storage/keyspace/freeze_queue.h"
#include "storage/keyspace/internal.h"

#define LEAST_CONGESTION_BYTES (8 * MIB)
/* A collection that takes more memory is lent, and goes in parts. */
#define MOST_FLATTENED_BYTES (128 * KIB)

enum { NODES_PER_STEP = 256, BYTES_PER_STEP = 64 * KIB, SPARE_CHUNKS = 8 };

void freeze_enqueue(struct freeze *freeze, struct chunk *chunk) {
    freeze->queued_bytes += chunk->length;
    freeze->queued_cost += chunk->extra_cost;
    pthread_mutex_lock(&freeze->lock);
    assert(!freeze->walk_is_over); /* the reader may have left */
    list_append(&freeze->queued, &chunk->link);
    pthread_mutex_unlock(&freeze->lock);
    pthread_cond_signal(&freeze->changed);
}

static void enqueue_filling(struct freeze *freeze) {
    if (!freeze->filling) return;
    freeze->filling->extra_cost = freeze->filling->length;
    freeze_enqueue(freeze, freeze->filling);
    freeze->filling = NULL;
}

static void end_walk(struct freeze *freeze) {
    enqueue_filling(freeze);
    for (size_t i = 0; i < freeze->source_count; i++) freeze->sources[i].capture.pending = 0;
    freeze->walking = freeze->source_count + 1;
    pthread_mutex_lock(&freeze->lock);
    freeze->walk_is_over = true;
    pthread_mutex_unlock(&freeze->lock);
    pthread_cond_signal(&freeze->changed);
}

void freeze_cancel(struct freeze *freeze) {
    freeze->cancelled = true;
    end_walk(freeze);
}

const atomic_bool *freeze_cancelled_flag(const struct freeze *freeze) {
    return &freeze->cancelled;
}

void freeze_give_up(struct freeze *freeze, enum status cause) {
    freeze->failure = cause;
    freeze_cancel(freeze);
}

struct chunk *freeze_new_chunk(struct freeze *freeze, enum chunk_kind kind) {
    struct chunk *chunk;
    if (kind == CHUNK_OF_COPIES && freeze->spare_count > 0) {
        assert(!list_is_empty(&freeze->spare));
        freeze->spare_count--;
        chunk = CONTAINER_OF(list_pop(&freeze->spare), struct chunk, link);
    } else {
        chunk = malloc(sizeof *chunk + (kind == CHUNK_OF_COPIES ? LABEL_BYTES + CHUNK_BYTES : 0));
    }
    if (chunk)
        *chunk = (struct chunk){.kind = kind};
    else
        freeze_give_up(freeze, STATUS_NO_MEMORY);
    return chunk;
}

/* Where to write a record of this size, or NULL if the freeze has been given up. */
static char *room_for_record(struct freeze *freeze, unsigned db, uint16_t use, size_t size) {
    if (freeze->filling && freeze->filling->length + size > CHUNK_BYTES) enqueue_filling(freeze);
    if (!freeze->filling) freeze->filling = freeze_new_chunk(freeze, CHUNK_OF_COPIES);
    if (!freeze->filling) return NULL;
    char *at = store_le(freeze->filling->copies + freeze->filling->length, db, DB_BYTES);
    freeze->filling->length += LABEL_BYTES + size;
    return store_le(at, use, USE_BYTES);
}

/* These three return the bytes that they dealt with. */

static size_t save_large(struct source *source, struct entry entry) {
    struct freeze *freeze = source->freeze;
    struct large *large = entry_large(&entry);
    if (large->source || large->tenant.bytes + entry.key.length > MOST_FLATTENED_BYTES) {
        loan_begin(freeze, source->db, &entry);
        return BYTES_PER_STEP;
    }
    struct collection collection;
    collection_view_large(&collection, large);
    if (collection.count == 0) return 0; /* only after a repair */
    buffer_rewind(&freeze->flat, 0);
    entry.form = (uint8_t)collection_append_value(&freeze->flat, &collection);
    entry.value = buffer_slice(&freeze->flat);
    if (freeze->flat.failed) {
        freeze_give_up(freeze, STATUS_NO_MEMORY);
        return 0;
    }
    char *copy = room_for_record(freeze, source->db, entry.use, record_size(&entry));
    if (copy) record_write(copy, &entry);
    return large->tenant.bytes;
}

static size_t save_pinned(struct source *source, uint32_t node, const struct entry *entry, bool changing) {
    struct chunk *chunk = freeze_new_chunk(source->freeze, CHUNK_PINNED);
    if (!chunk) return 0;
    size_t size = chunk->length = record_size(entry);
    chunk->extra_cost = changing ? size : 0;
    chunk->pinned.block = node_block(table_node(source->table, node));
    chunk->pinned.record = table_record(source->table, node);
    chunk->pinned.db = source->db;
    chunk->pinned.use = entry->use;
    heap_pin(&source->table->store->heap, chunk->pinned.block);
    freeze_enqueue(source->freeze, chunk);
    return size;
}

static size_t save(struct source *source, uint32_t node, bool changing) {
    struct freeze *freeze = source->freeze;
    const char *record = table_record(source->table, node);
    struct entry entry = record_read(record);
    size_t size = record_size(&entry);
    if (deadline_has_passed(entry.deadline, freeze->expired_by_ms)) return 0;
    entry.use = access_as_use(freeze->keys, table_node(source->table, node)->access,
                              freeze->keys->steady_ms - freeze->began_ms);
    if (UNLIKELY(entry.form == FORM_LARGE)) return save_large(source, entry);
    if (UNLIKELY(size > HEAP_LARGEST_SHARED)) return save_pinned(source, node, &entry, changing);
    char *copy = room_for_record(freeze, source->db, entry.use, size);
    if (copy) memcpy(copy, record, size);
    return size;
}

static void save_before_change(struct capture *capture, uint32_t node) {
    save(CONTAINER_OF(capture, struct source, capture), node, true);
}

static void recycle(struct freeze *freeze, struct list *chunks, size_t most_spare) {
    while (!list_is_empty(chunks)) {
        struct chunk *chunk = CONTAINER_OF(list_pop(chunks), struct chunk, link);
        if (chunk->kind == CHUNK_PINNED) heap_unpin(&freeze->keys->store.heap, chunk->pinned.block);
        if (chunk->kind == CHUNK_OF_LOAN) buffer_release(&chunk->part.bytes);
        if (chunk->kind == CHUNK_OF_LOAN && chunk->part.is_last) loan_free(chunk->part.loan);
        if (chunk->kind != CHUNK_OF_COPIES || freeze->spare_count >= most_spare) {
            free(chunk);
        } else {
            list_append(&freeze->spare, &chunk->link);
            freeze->spare_count++;
        }
    }
}

bool freeze_step(struct freeze *freeze) {
    struct list spent;
    pthread_mutex_lock(&freeze->lock);
    list_move(&spent, &freeze->spent);
    pthread_mutex_unlock(&freeze->lock);
    recycle(freeze, &spent, SPARE_CHUNKS);

    if (freeze_walk_has_ended(freeze)) return false;
    bool has_loans = !list_is_empty(&freeze->loans);
    if (freeze->cancelled || (freeze->walking == freeze->source_count && !has_loans)) {
        end_walk(freeze);
        return false;
    }
    if (freeze->queued_bytes >= WALK_AHEAD_BYTES) return false;
    if (has_loans) return loans_step(freeze);

    struct source *source = &freeze->sources[freeze->walking];
    struct capture *capture = &source->capture;
    assert(source->table->capture == capture && capture->pending <= source->table->count);
    for (size_t nodes = 0, bytes = 0;
         capture->pending > 0 && nodes < NODES_PER_STEP && bytes < BYTES_PER_STEP; nodes++) {
        uint32_t node = capture->pending--;
        if (node > 16) prefetch(table_record(source->table, node - 16));
        if (!bit_is_set(capture->saved, node)) bytes += save(source, node, false);
    }
    if (capture->pending == 0 && !freeze_walk_has_ended(freeze)) freeze->walking++;
    return true;
}

bool freeze_is_congested(const struct freeze *freeze) {
    return freeze->queued_cost > freeze->congestion_bytes && !freeze->cancelled;
}

static bool capture_live_tables(struct freeze *freeze, struct keyspace *keys) {
    freeze->sources = calloc(keys->used_databases + 1, sizeof *freeze->sources);
    if (!freeze->sources) return false;
    for (unsigned db = 0; db < keys->used_databases; db++) {
        struct table *table = keys->databases[db].live;
        if (!table) continue;
        assert(!table->capture);
        struct source *source = &freeze->sources[freeze->source_count];
        *source = (struct source){.freeze = freeze, .db = db, .table = table};
        if (!region_resize(&source->saved, bitset_bytes(table->count + 1))) return false;
        source->capture = (struct capture){table->count, source->saved.data, save_before_change};
        table->capture = &source->capture;
        table->tenant.is_captured = true;
        freeze->source_count++;
    }
    return true;
}

static bool capture_backing(struct freeze *freeze, const struct backing *backing) {
    if (!backing || backing->remaining == 0) return true;
    freeze->frozen_sources = calloc(backing->file->header.table_count, sizeof *freeze->frozen_sources);
    if (!freeze->frozen_sources) return false;
    freeze->backing_file = frozen_retain(backing->file);
    for (size_t i = 0; i < backing->file->header.table_count; i++) {
        const struct layer *layer = &backing->layers[i];
        struct frozen_source *source = &freeze->frozen_sources[i];
        *source = (struct frozen_source){.present = layer->remaining > 0, .db = layer->db};
        if (!source->present || layer->remaining == layer->table->keys) continue;
        if (!region_resize(&source->gone, layer->gone.size)) return false;
        memcpy(source->gone.data, layer->gone.data, layer->gone.size);
    }
    return true;
}

struct freeze *freeze_begin(struct keyspace *keys, void (*wake)(void *context), void *context) {
    assert(!keys->is_freezing);
    struct freeze *freeze = calloc(1, sizeof *freeze);
    if (!freeze) return NULL;
    freeze->keys = keys;
    keys->is_freezing = true;
    keys->freezes++;
    freeze->began_ms = keys->steady_ms;
    freeze->instant_ms = keys->clock_ms;
    freeze->expired_by_ms = keys->now_ms;
    keys->saved_instant_ms = MAX(keys->saved_instant_ms, keys->now_ms);
    freeze->wake = wake;
    freeze->wake_context = context;
    freeze->congestion_bytes = MAX(LEAST_CONGESTION_BYTES, keyspace_memory(keys) / 8);
    list_init(&freeze->loans);
    list_init(&freeze->spare);
    list_init(&freeze->queued);
    list_init(&freeze->spent);
    pthread_mutex_init(&freeze->lock, NULL);
    pthread_cond_init(&freeze->changed, NULL);
    if (capture_live_tables(freeze, keys) && capture_backing(freeze, keys->backing)) return freeze;
    freeze_end(freeze);
    return NULL;
}

void freeze_end(struct freeze *freeze) {
    if (!freeze) return;
    assert(freeze->reader != READER_READING);
    recycle(freeze, &freeze->queued, 0);
    recycle(freeze, &freeze->spent, 0);
    recycle(freeze, &freeze->spare, 0);
    loans_abandon(freeze);
    free(freeze->filling);
    buffer_release(&freeze->flat);
    freeze->keys->is_freezing = false;
    for (size_t i = 0; i < freeze->source_count; i++) {
        freeze->sources[i].table->capture = NULL;
        store_end_capture(&freeze->sources[i].table->tenant);
        region_release(&freeze->sources[i].saved);
    }
    for (size_t i = 0; freeze->backing_file && i < freeze->backing_file->header.table_count; i++)
        region_release(&freeze->frozen_sources[i].gone);
    frozen_release(freeze->backing_file);
    free(freeze->frozen_sources);
    free(freeze->sources);
    pthread_cond_destroy(&freeze->changed);
    pthread_mutex_destroy(&freeze->lock);
    free(freeze);
}
