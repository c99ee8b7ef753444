/* One walk over the base file does two jobs. It reclaims the keys that have expired, and while thawing is
 * allowed it moves the others into the live tables. With neither to do it waits where it is.
 *
 * Damage stops the walk for good, since the next record cannot be found. The keys past it are still served
 * through the index. */
#include "storage/keyspace/internal.h"

enum {
    RECORDS_PER_STEP = 32,
    RETRY_MS = 1000,
    REST_PER_SWEEP = 9, /* with thawing off, sweeps take at most a tenth of the time */
};

/* A record copied into a table's heap, whose slot is on its way into the cache. */
struct arrival {
    struct table *table;
    heap_ref staged;
    struct place place;
    uint64_t layout;
};

struct step {
    struct arrival arrivals[RECORDS_PER_STEP];
    size_t count;
};

/* The layer that still holds this record, or NULL. */
static struct layer *holder_of(struct base *base, const struct frozen_record *record) {
    const struct frozen_table *table = frozen_table_of(base->file, record->db);
    if (!table || record->ordinal >= table->keys) return NULL;
    struct layer *layer = &base->layers[table - base->file->tables];
    return layer->remaining > 0 && layer_has(layer, record->ordinal) ? layer : NULL;
}

static struct place locate_staged(const struct table *table, heap_ref staged) {
    return table_locate(table, record_key(heap_address(&table->store->heap, staged)));
}

/* A key that was frozen is not live, so its chain need not be searched. */
static void admit(struct keyspace *keys, struct table *table, struct place place, heap_ref staged) {
    uint32_t node = table_commit(table, place, staged);
    table_node(table, node)->access = keys->base->thawed_access;
}

static enum status stage(struct keyspace *keys, struct layer *layer, const struct frozen_record *record,
                         struct step *step) {
    struct table *table = keyspace_live_table(keys, layer->db);
    if (!table || !table_reserve(table, RECORDS_PER_STEP, record->entry.deadline != NO_DEADLINE))
        return STATUS_NO_MEMORY;
    heap_ref staged = table_stage(table, &record->entry);
    if (!staged) return STATUS_NO_MEMORY;
    if (!record->entry.value.data) {
        const struct frozen *file = keys->base->file;
        keys->base->partial = (struct partial_thaw){table, staged, *record,
                                                    value_reader_start(file->fd, &file->header, record)};
        return STATUS_OK;
    }
    struct arrival *arrival = &step->arrivals[step->count++];
    *arrival = (struct arrival){table, staged, table_locate(table, record->entry.key), table->layout};
    prefetch(arrival->place.head);
    base_remove_key(keys, layer, record);
    return STATUS_OK;
}

static enum status continue_partial(struct keyspace *keys) {
    struct base *base = keys->base;
    struct partial_thaw *partial = &base->partial;
    const struct frozen_record *record = &partial->record;
    struct layer *layer = holder_of(base, record);
    if (!layer) { /* written or deleted meanwhile */
        base_abandon_partial(base);
        return STATUS_OK;
    }
    struct value_reader *value = &partial->value;
    char *to = table_staged_value(partial->table, partial->staged) + value->done;
    enum status status = value_reader_next(value, to, MIN(value->length - value->done, FROZEN_VALUE_STEP));
    if (status != STATUS_OK || value->done < value->length) return status;

    if (!table_reserve(partial->table, 1, record->entry.deadline != NO_DEADLINE)) return STATUS_NO_MEMORY;
    admit(keys, partial->table, locate_staged(partial->table, partial->staged), partial->staged);
    base_remove_key(keys, layer, record);
    partial->table = NULL;
    return STATUS_OK;
}

static enum status visit(struct keyspace *keys, const struct frozen_record *record, struct step *step) {
    struct base *base = keys->base;
    struct layer *layer = holder_of(base, record);
    if (!layer) return STATUS_OK;
    if (deadline_has_passed(record->entry.deadline, keys->now_ms)) {
        base_expire_key(keys, layer, record);
        return STATUS_OK;
    }
    if (keys->thaw) return stage(keys, layer, record, step);
    base->passed_over = true;
    if (record->entry.deadline != NO_DEADLINE)
        base->earliest_passed_over = MIN(base->earliest_passed_over, record->entry.deadline);
    return STATUS_OK;
}

static enum status walk_on(struct keyspace *keys) {
    struct base *base = keys->base;
    if (base->walk.offset == FROZEN_HEADER_BYTES) {
        base->pass_started_ms = keys->now_ms;
        base->earliest_passed_over = INT64_MAX;
        base->passed_over = false;
    }
    struct step step = {.count = 0};
    enum status status = STATUS_OK;
    for (size_t seen = 0; seen < RECORDS_PER_STEP && status == STATUS_OK && !base->partial.table; seen++) {
        struct frozen_record record;
        status = frozen_walk_next(&base->walk, &record);
        if (status != STATUS_OK) break;
        status = visit(keys, &record, &step);
        if (status != STATUS_OK) base->walk.offset = record.offset;
    }
    for (const struct arrival *a = step.arrivals; a < step.arrivals + step.count; a++)
        admit(keys, a->table, a->layout == a->table->layout ? a->place : locate_staged(a->table, a->staged),
              a->staged);
    return status;
}

static void end_pass(struct keyspace *keys) {
    struct base *base = keys->base;
    base->damaged = base->remaining > 0 && !base->passed_over; /* it lists keys that it does not have */
    base->earliest_deadline = base->earliest_passed_over;
    base->next_sweep_ms = keys->now_ms + MAX(keys->now_ms - base->pass_started_ms, 10) * REST_PER_SWEEP;
    base->walk.offset = FROZEN_HEADER_BYTES;
    frozen_walk_stop(&base->walk);
}

bool thaw_step(struct keyspace *keys) {
    struct base *base = keys->base;
    if (!base) return false;
    if (base->remaining == 0) {
        base_destroy(base);
        keys->base = NULL;
        return true;
    }
    bool sweep_is_due = keys->now_ms > base->earliest_deadline && keys->now_ms >= base->next_sweep_ms;
    if (base->damaged || keys->now_ms < base->retry_ms ||
        !(keys->thaw || sweep_is_due || base->partial.table))
        return false;

    /* Keys that clients have written since the snapshot must outlast these. */
    base->thawed_access =
        eviction_counts_uses(&keys->eviction)
            ? access_when_new(keys)
            : access_for_idle_time(keys->now_ms, MAX(keys->now_ms - base->file->header.instant_ms, 0));
    enum status status = base->partial.table ? STATUS_OK : walk_on(keys);
    /* Starting at once keeps a block that compaction could move from ever outliving a step. */
    if (status == STATUS_OK && base->partial.table) status = continue_partial(keys);
    if (status == STATUS_OK) return true;
    base_abandon_partial(base);
    if (status == STATUS_MISSING)
        end_pass(keys);
    else if (status == STATUS_DAMAGED)
        base->damaged = true;
    else
        base->retry_ms = keys->now_ms + RETRY_MS;
    return true;
}
