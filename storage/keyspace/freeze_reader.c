/* The reader's side of a freeze, which runs on its own thread. */
#include <assert.h>

#include "storage/frozen/walk.h"
#include "storage/keyspace/freeze_queue.h"
#include "storage/sink.h"
#include "storage/use.h"

static bool is_going_on(const struct freeze *freeze, struct error *error) {
    if (!freeze->cancelled) return true;
    if (freeze->failure == STATUS_DAMAGED)
        return frozen_explain(STATUS_DAMAGED, freeze->damaged_file, 0, error);
    return fail(error, freeze->failure == STATUS_NO_MEMORY ? "out of memory" : "cancelled");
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

static bool read_part(struct freeze *freeze, const struct chunk *chunk, struct error *error) {
    struct loan *loan = chunk->part.loan;
    if (chunk->length > 0 && !spool_add(&freeze->spool, &loan->spooled, chunk->part.offset,
                                        buffer_slice(&chunk->part.bytes), error))
        return false;
    return !chunk->part.is_last || spool_deliver(&freeze->spool, &loan->spooled, loan->db, loan->entry,
                                                 loan->count, freeze->sink, error);
}

static bool read_chunk(struct freeze *freeze, const struct chunk *chunk, struct error *error) {
    struct entry_sink sink = freeze->sink;
    if (chunk->kind == CHUNK_OF_LOAN) return read_part(freeze, chunk, error);
    if (chunk->kind == CHUNK_PINNED) {
        struct entry entry = record_read(chunk->pinned.record);
        entry.use = chunk->pinned.use;
        return sink.add(sink.context, chunk->pinned.db, &entry, error);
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
           !deadline_has_passed(record->entry.deadline, freeze->expired_by_ms);
}

static bool add_from_backing(void *context, unsigned db, const struct entry *entry, struct error *error) {
    const struct freeze *freeze = context;
    return is_going_on(freeze, error) && freeze->sink.add(freeze->sink.context, db, entry, error);
}

static bool stream_from_backing(void *context, unsigned db, const struct entry *entry, struct input *value,
                                struct error *error) {
    const struct freeze *freeze = context;
    return is_going_on(freeze, error) && sink_add_from(freeze->sink, db, entry, value, error);
}

static bool read_entries(struct freeze *freeze, struct error *error) {
    struct chunk *chunk;
    while (!freeze->cancelled && (chunk = wait_for_chunk(freeze))) {
        bool accepted = read_chunk(freeze, chunk, error);
        if (!accepted) freeze->cancelled = true;
        return_chunk(freeze, chunk);
        if (!accepted) return false;
    }
    if (!is_going_on(freeze, error)) return false;
    assert(freeze->queued_bytes == 0 && freeze->queued_cost == 0);
    const struct frozen *file = freeze->backing_file;
    return !file || frozen_stream(file->fd, &file->header, file->name, was_in_backing,
                                  (struct entry_sink){add_from_backing, freeze, stream_from_backing}, error);
}

bool freeze_read(struct freeze *freeze, int directory, struct entry_sink sink, struct error *error) {
    assert(freeze->reader == READER_NOT_STARTED);
    freeze->reader = READER_READING;
    freeze->sink = sink;
    freeze->spool = spool_in(directory);
    bool read = read_entries(freeze, error);
    spool_close(&freeze->spool);
    freeze->reader = READER_DONE;
    return read;
}
