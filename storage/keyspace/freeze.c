#include "storage/keyspace/freeze.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

#include "storage/keyspace/internal.h"
#include "storage/use.h"

#define CHUNK_BYTES (256 * KIB)
#define WALK_AHEAD_BYTES (2 * MIB)
#define LEAST_CONGESTION_BYTES (8 * MIB)

enum { NODES_PER_STEP = 256, BYTES_PER_STEP = 64 * KIB, SPARE_CHUNKS = 8 };
enum { DB_BYTES = 2, USE_BYTES = 2, LABEL_BYTES = DB_BYTES + USE_BYTES };

/* Either copies of records, each after its database's number and its use, or one pinned record. */
struct chunk {
    struct list link;
    size_t length;     /* of the copies, or of the pinned record */
    size_t extra_cost; /* memory that would be free but for this chunk */
    struct source *lender;
    heap_ref pinned;
    const char *pinned_record;
    uint16_t pinned_use;
    char copies[];
};

/* One database at the instant. */
struct source {
    struct capture capture;
    struct freeze *freeze;
    unsigned db;
    struct table *table;
    struct region saved;
};

/* One layer of the backing at the instant. */
struct frozen_source {
    bool present;
    unsigned db;
    struct region gone; /* empty if no key had gone */
};

enum reader_state { READER_NOT_STARTED, READER_READING, READER_DONE };

struct freeze {
    int64_t instant_ms;
    void (*wake)(void *context);
    void *wake_context;
    size_t congestion_bytes;
    struct frozen *backing_file;
    struct frozen_source *frozen_sources;
    struct entry_sink sink; /* the reader's */

    /* The owner's. */
    struct keyspace *keys;
    int64_t began_ms; /* on its steady clock */
    struct source *sources;
    size_t source_count, walking;
    struct chunk *filling;
    struct list spare;
    size_t spare_count;

    atomic_size_t queued_bytes, queued_cost;
    atomic_bool cancelled, out_of_memory;
    _Atomic enum reader_state reader;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    struct list queued, spent;
    bool walk_is_over;
};

static void enqueue(struct freeze *freeze, struct chunk *chunk) {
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
    enqueue(freeze, freeze->filling);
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

static struct chunk *new_chunk(struct freeze *freeze, bool for_copies) {
    struct chunk *chunk;
    if (for_copies && freeze->spare_count > 0) {
        assert(!list_is_empty(&freeze->spare));
        freeze->spare_count--;
        chunk = CONTAINER_OF(list_pop(&freeze->spare), struct chunk, link);
    } else {
        chunk = malloc(sizeof *chunk + (for_copies ? LABEL_BYTES + CHUNK_BYTES : 0));
    }
    if (chunk) {
        *chunk = (struct chunk){0};
    } else { /* the snapshot is lost, but the change that needed the copy goes ahead */
        freeze->out_of_memory = true;
        freeze_cancel(freeze);
    }
    return chunk;
}

/* Returns the record's size. */
static size_t save(struct source *source, uint32_t node, bool changing) {
    struct freeze *freeze = source->freeze;
    const char *record = table_record(source->table, node);
    struct entry entry = record_read(record);
    size_t size = record_size(&entry);
    if (deadline_has_passed(entry.deadline, freeze->instant_ms)) return 0;
    uint16_t use = access_as_use(freeze->keys, table_node(source->table, node)->access,
                                 freeze->keys->steady_ms - freeze->began_ms);

    if (UNLIKELY(size > HEAP_LARGEST_SHARED)) {
        struct chunk *chunk = new_chunk(freeze, false);
        if (!chunk) return 0;
        *chunk = (struct chunk){.length = size,
                                .extra_cost = changing ? size : 0,
                                .lender = source,
                                .pinned = node_block(table_node(source->table, node)),
                                .pinned_record = record,
                                .pinned_use = use};
        heap_pin(&source->table->store->heap, chunk->pinned);
        enqueue(freeze, chunk);
        return size;
    }
    if (freeze->filling && freeze->filling->length + size > CHUNK_BYTES) enqueue_filling(freeze);
    if (!freeze->filling) freeze->filling = new_chunk(freeze, true);
    if (!freeze->filling) return 0;
    char *at = store_le(freeze->filling->copies + freeze->filling->length, source->db, DB_BYTES);
    memcpy(store_le(at, use, USE_BYTES), record, size);
    freeze->filling->length += LABEL_BYTES + size;
    return size;
}

static void save_before_change(struct capture *capture, uint32_t node) {
    save(CONTAINER_OF(capture, struct source, capture), node, true);
}

static void recycle(struct freeze *freeze, struct list *chunks, size_t most_spare) {
    while (!list_is_empty(chunks)) {
        struct chunk *chunk = CONTAINER_OF(list_pop(chunks), struct chunk, link);
        if (chunk->lender) heap_unpin(&chunk->lender->table->store->heap, chunk->pinned);
        if (chunk->lender || freeze->spare_count >= most_spare) {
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

    if (freeze->walking > freeze->source_count) return false;
    if (freeze->cancelled || freeze->walking == freeze->source_count) {
        end_walk(freeze);
        return false;
    }
    if (freeze->queued_bytes >= WALK_AHEAD_BYTES) return false;

    struct source *source = &freeze->sources[freeze->walking];
    struct capture *capture = &source->capture;
    assert(source->table->capture == capture && capture->pending <= source->table->count);
    for (size_t nodes = 0, bytes = 0;
         capture->pending > 0 && nodes < NODES_PER_STEP && bytes < BYTES_PER_STEP; nodes++) {
        uint32_t node = capture->pending--;
        if (node > 16) prefetch(table_record(source->table, node - 16));
        if (!bit_is_set(capture->saved, node)) bytes += save(source, node, false);
    }
    if (capture->pending == 0) freeze->walking++;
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
    freeze->began_ms = keys->steady_ms;
    freeze->instant_ms = keys->now_ms;
    keys->saved_instant_ms = MAX(keys->saved_instant_ms, keys->now_ms);
    freeze->wake = wake;
    freeze->wake_context = context;
    freeze->congestion_bytes = MAX(LEAST_CONGESTION_BYTES, keyspace_memory(keys) / 8);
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
    free(freeze->filling);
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

/* The rest runs on the reader's thread. */

static bool is_going_on(const struct freeze *freeze, struct error *error) {
    return !freeze->cancelled || fail(error, freeze->out_of_memory ? "out of memory" : "cancelled");
}

static struct chunk *wait_for_chunk(struct freeze *freeze) {
    pthread_mutex_lock(&freeze->lock);
    while (list_is_empty(&freeze->queued) && !freeze->walk_is_over)
        pthread_cond_wait(&freeze->changed, &freeze->lock);
    struct chunk *chunk =
        list_is_empty(&freeze->queued) ? NULL : CONTAINER_OF(list_pop(&freeze->queued), struct chunk, link);
    pthread_mutex_unlock(&freeze->lock);
    return chunk;
}

static void return_chunk(struct freeze *freeze, struct chunk *chunk) {
    size_t bytes_before = atomic_fetch_sub(&freeze->queued_bytes, chunk->length);
    size_t cost_before = atomic_fetch_sub(&freeze->queued_cost, chunk->extra_cost);
    assert(bytes_before >= chunk->length && cost_before >= chunk->extra_cost);
    size_t still_queued = bytes_before - chunk->length;
    pthread_mutex_lock(&freeze->lock);
    list_append(&freeze->spent, &chunk->link);
    pthread_mutex_unlock(&freeze->lock);
    if (still_queued <= WALK_AHEAD_BYTES / 2 || cost_before > freeze->congestion_bytes)
        freeze->wake(freeze->wake_context);
}

static bool read_chunk(const struct chunk *chunk, struct entry_sink sink, struct error *error) {
    if (chunk->lender) {
        struct entry entry = record_read(chunk->pinned_record);
        entry.use = chunk->pinned_use;
        return sink.add(sink.context, chunk->lender->db, &entry, error);
    }
    for (const char *at = chunk->copies; at < chunk->copies + chunk->length;) {
        unsigned db = (unsigned)take_le(&at, DB_BYTES);
        uint16_t use = (uint16_t)take_le(&at, USE_BYTES);
        struct entry entry = record_read(at);
        entry.use = use;
        if (!sink.add(sink.context, db, &entry, error)) return false;
        at += record_size(&entry);
    }
    return true;
}

static bool was_in_backing(void *context, struct frozen_record *record) {
    const struct freeze *freeze = context;
    const struct frozen_table *table = frozen_table_of(freeze->backing_file, record->db);
    if (!table || record->ordinal >= table->keys) return false;
    const struct frozen_source *source = &freeze->frozen_sources[table - freeze->backing_file->tables];
    record->db = source->db;
    record->entry.use =
        use_after(record->entry.use, freeze->instant_ms - freeze->backing_file->header.instant_ms);
    return source->present && !(source->gone.data && bit_is_set(source->gone.data, record->ordinal)) &&
           !deadline_has_passed(record->entry.deadline, freeze->instant_ms);
}

static bool add_from_backing(void *context, unsigned db, const struct entry *entry, struct error *error) {
    const struct freeze *freeze = context;
    return is_going_on(freeze, error) && freeze->sink.add(freeze->sink.context, db, entry, error);
}

static bool read_entries(struct freeze *freeze, struct entry_sink sink, struct error *error) {
    struct chunk *chunk;
    while (!freeze->cancelled && (chunk = wait_for_chunk(freeze))) {
        bool accepted = read_chunk(chunk, sink, error);
        if (!accepted) freeze->cancelled = true;
        return_chunk(freeze, chunk);
        if (!accepted) return false;
    }
    if (!is_going_on(freeze, error)) return false;
    assert(freeze->queued_bytes == 0 && freeze->queued_cost == 0);
    const struct frozen *file = freeze->backing_file;
    freeze->sink = sink;
    return !file || frozen_stream(file->fd, &file->header, file->name, was_in_backing,
                                  (struct entry_sink){add_from_backing, freeze}, error);
}

bool freeze_read(struct freeze *freeze, struct entry_sink sink, struct error *error) {
    assert(freeze->reader == READER_NOT_STARTED);
    freeze->reader = READER_READING;
    bool read = read_entries(freeze, sink, error);
    freeze->reader = READER_DONE;
    return read;
}
