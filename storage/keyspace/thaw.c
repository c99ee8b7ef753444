/* One walk over the backing file does two jobs. It reclaims the keys that have expired, and moves those that
 * there is room for into the live tables. With neither to do it waits where it is.
 *
 * A large collection's key moves at once, and the walk then waits while its elements are loaded.
 *
 * Damage stops the walk for good, since the next record cannot be found. The keys past it are still served
 * through the index. */
#include <assert.h>

#include "storage/keyspace/internal.h"
#include "storage/keyspace/loads.h"

enum {
    RECORDS_PER_STEP = 32,
    RETRY_MS = 1000,
    REST_PER_SWEEP = 9, /* with no room to thaw, sweeps take at most a tenth of the time */
    /* One that reads the disk pushes clients' pages out of the cache, and all to drop keys that take no
       memory. */
    REST_PER_COLD_SWEEP = 99,
};

/* NOLINTNEXTLINE(misc-redundant-expression): the two happen to be equal */
_Static_assert(FROZEN_VALUE_STEP >= HEAP_LARGEST_SHARED,
               "a value that takes several steps must be in a block that compaction cannot move");

/* A record copied into a table's heap, whose slot is on its way into the cache. */
struct arrival {
    struct table *table;
    heap_ref staged;
    struct place place;
    uint64_t layout;
    uint16_t access;
};

struct step {
    struct arrival arrivals[RECORDS_PER_STEP];
    size_t count;
};

/* The layer that still holds this record, or NULL. */
static struct layer *holder_of(struct backing *backing, const struct frozen_record *record) {
    const struct frozen_table *table = frozen_table_of(backing->file, record->db);
    if (!table || record->ordinal >= table->keys) return NULL;
    struct layer *layer = &backing->layers[table - backing->file->tables];
    return layer->remaining > 0 && layer_has(layer, record->ordinal) ? layer : NULL;
}

static struct place locate_staged(const struct table *table, heap_ref staged) {
    return table_locate(table, record_key(heap_address(&table->store->heap, staged)));
}

/* A key that was frozen is not live, so its chain need not be searched. */
static void admit(struct table *table, struct place place, heap_ref staged, uint16_t access) {
    uint32_t node = table_commit(table, place, staged);
    table_node(table, node)->access = access;
}

enum status thaw_stage_large(struct keyspace *keys, struct table *table, const struct frozen_record *record,
                             size_t expected_bytes, heap_ref *staged) {
    struct frozen *file = keys->backing->file;
    if (!table_reserve(table, 1, record->entry.deadline != NO_DEADLINE)) return STATUS_NO_MEMORY;
    struct large *copy = copies_find(keys, file, record);
    struct large *large = copy ? copy : load_begin(keys, file, record, expected_bytes);
    if (!large) return STATUS_NO_MEMORY;
    struct entry entry = entry_holding(record->entry.key, &large, record->entry.deadline);
    *staged = table_stage(table, &entry);
    if (*staged && copy) copies_hand_over(keys, file, record);
    if (!*staged && !copy) store_discard(&large->tenant);
    return *staged ? STATUS_OK : STATUS_NO_MEMORY;
}

static enum status stage(struct keyspace *keys, struct layer *layer, const struct frozen_record *record,
                         size_t size, struct step *step) {
    assert(!keys->backing->partial.table && step->count < RECORDS_PER_STEP);
    struct table *table = keyspace_live_table(keys, layer->db);
    if (!table || !table_reserve(table, RECORDS_PER_STEP, record->entry.deadline != NO_DEADLINE))
        return STATUS_NO_MEMORY;
    bool is_large = record->entry.form == FORM_FLAT;
    heap_ref staged = 0;
    if (is_large)
        thaw_stage_large(keys, table, record, size, &staged);
    else
        staged = table_stage(table, &record->entry);
    if (!staged) return STATUS_NO_MEMORY;
    if (!record->entry.value.data && !is_large) {
        const struct frozen *file = keys->backing->file;
        keys->backing->partial = (struct partial_thaw){table, staged, *record,
                                                       value_reader_start(file->fd, &file->header, record)};
        return STATUS_OK;
    }
    struct arrival *arrival = &step->arrivals[step->count++];
    *arrival = (struct arrival){table, staged, table_locate(table, record->entry.key), table->layout,
                                access_when_thawed(keys, record->entry.use)};
    prefetch(arrival->place.head);
    backing_remove_key(keys, layer, record);
    return STATUS_OK;
}

static enum status continue_partial(struct keyspace *keys) {
    struct backing *backing = keys->backing;
    struct partial_thaw *partial = &backing->partial;
    const struct frozen_record *record = &partial->record;
    struct layer *layer = holder_of(backing, record);
    if (!layer) { /* written or deleted meanwhile */
        backing_abandon_partial(backing);
        return STATUS_OK;
    }
    struct value_reader *value = &partial->value;
    char *to = table_staged_value(partial->table, partial->staged) + value->done;
    size_t count = MIN(value->length - value->done, FROZEN_VALUE_STEP);
    if (!frozen_may_read_value(backing->file, record, value->done, count)) return STATUS_COLD;
    enum status status = value_reader_next(value, to, count);
    if (status != STATUS_OK || value->done < value->length) return status;

    struct entry entry = record_read(heap_address(&keys->store.heap, partial->staged));
    if (!frozen_value_is_sound(&entry)) return STATUS_DAMAGED;
    if (!table_reserve(partial->table, 1, record->entry.deadline != NO_DEADLINE)) return STATUS_NO_MEMORY;
    admit(partial->table, locate_staged(partial->table, partial->staged), partial->staged,
          access_when_thawed(keys, record->entry.use));
    census_note_change(keys, layer->db);
    backing_remove_key(keys, layer, record);
    partial->table = NULL;
    return STATUS_OK;
}

static size_t *for_kind_of(struct thaw_room *sizes, const struct entry *entry) {
    return entry->deadline == NO_DEADLINE ? &sizes->lasting : &sizes->expiring;
}

static enum status visit(struct keyspace *keys, const struct frozen_record *record, struct step *step) {
    struct layer *layer = holder_of(keys->backing, record);
    const struct entry *entry = &record->entry;
    if (!layer) return STATUS_OK;
    if (deadline_has_passed(entry->deadline, keys->now_ms) && !keys->is_passive)
        return backing_expire_key(keys, layer, record) ? STATUS_OK : STATUS_NO_ROOM;
    size_t size = record_size(entry), room = *for_kind_of(&keys->thaw_room, entry);
    if (entry->form == FORM_FLAT && size <= room) {
        struct size_estimate estimate;
        enum status status = load_measure(keys, keys->backing->file, record, &estimate);
        if (status != STATUS_OK) return status;
        size = estimate.likely;
    }
    if (size <= room) return stage(keys, layer, record, size, step);

    struct remaining_bounds *left = &keys->backing->passed_over;
    size_t *smallest = for_kind_of(&left->smallest, entry);
    *smallest = MIN(*smallest, size);
    if (entry->deadline != NO_DEADLINE)
        left->earliest_deadline = MIN(left->earliest_deadline, entry->deadline);
    return STATUS_OK;
}

static enum status walk_on(struct keyspace *keys) {
    struct backing *backing = keys->backing;
    if (backing->walk.offset == FROZEN_HEADER_BYTES) {
        backing->pass_started_ms = keys->steady_ms;
        backing->passed_over = NOTHING_REMAINS;
    }
    struct step step = {.count = 0};
    enum status status = STATUS_OK;
    for (size_t seen = 0; seen < RECORDS_PER_STEP && status == STATUS_OK && !backing->partial.table; seen++) {
        struct frozen_record record;
        status = frozen_walk_next(&backing->walk, &record);
        if (status != STATUS_OK) break;
        status = visit(keys, &record, &step);
        if (status != STATUS_OK) backing->walk.offset = record.offset;
        if (record.entry.form == FORM_FLAT) break; /* it may have used up the room */
    }
    for (const struct arrival *a = step.arrivals; a < step.arrivals + step.count; a++)
        admit(a->table, a->layout == a->table->layout ? a->place : locate_staged(a->table, a->staged),
              a->staged, a->access);
    return status;
}

static void end_pass(struct keyspace *keys) {
    struct backing *backing = keys->backing;
    struct thaw_room smallest = backing->passed_over.smallest;
    bool left_any = smallest.lasting < SIZE_MAX || smallest.expiring < SIZE_MAX;
    if (backing->remaining > 0 && !left_any)
        backing->state = WALK_DAMAGED; /* it lists keys that it does not have */
    backing->known = backing->passed_over;
    int64_t rest = backing->pass_was_cold ? REST_PER_COLD_SWEEP : REST_PER_SWEEP;
    backing->next_sweep_ms = keys->steady_ms + MAX(keys->steady_ms - backing->pass_started_ms, 10) * rest;
    backing->pass_was_cold = false;
    backing->walk.offset = FROZEN_HEADER_BYTES;
    frozen_walk_stop(&backing->walk);
}

static bool fits(size_t smallest, size_t room) {
    return smallest < SIZE_MAX && smallest <= room;
}

bool backing_fits_room(const struct backing *backing, struct thaw_room room) {
    return fits(backing->known.smallest.lasting, room.lasting) ||
           fits(backing->known.smallest.expiring, room.expiring);
}

static void stop_walk(struct keyspace *keys, enum status status) {
    backing_abandon_partial(keys->backing);
    if (status == STATUS_DAMAGED)
        keys->backing->state = WALK_DAMAGED;
    else
        keys->backing->retry_ms = keys->steady_ms + RETRY_MS;
}

bool thaw_step(struct keyspace *keys) {
    struct backing *backing = keys->backing;
    if (!backing || !list_is_empty(&keys->loads.going)) return false;
    if (backing->remaining == 0) {
        if (!list_is_empty(&keys->loads.failed)) return false; /* its file is still in use */
        backing_destroy(backing);
        keys->backing = NULL;
        return true;
    }
    bool sweep_is_due = !keys->is_passive && keys->now_ms > backing->known.earliest_deadline &&
                        keys->steady_ms >= backing->next_sweep_ms;
    if (backing->state != WALK_READY || keys->steady_ms < backing->retry_ms) return false;
    if (!backing_fits_room(backing, keys->thaw_room) && !sweep_is_due && !backing->partial.table) {
        backing->pass_started_ms = keys->steady_ms; /* a pause earns no rest */
        return false;
    }

    enum status status = backing->partial.table ? STATUS_OK : walk_on(keys);
    /* Starting at once keeps a block that compaction could move from ever outliving a step. */
    if (status == STATUS_OK && backing->partial.table) status = continue_partial(keys);
    if (status == STATUS_OK) return true;
    if (status == STATUS_COLD && gate_count_wants(backing->file->residency.gate) == 0)
        status = STATUS_NO_MEMORY; /* for a want */
    if (status == STATUS_COLD) {
        if (backing->partial.value.done == 0)
            backing_abandon_partial(backing); /* its block may be a movable one */
        backing->state = WALK_AWAITS_FETCH;
        backing->pass_was_cold = true;
    } else if (status == STATUS_MISSING) {
        end_pass(keys);
    } else {
        stop_walk(keys, status);
    }
    return true;
}

void keyspace_resume_walk(struct keyspace *keys, const struct frozen *file, enum status status) {
    struct backing *backing = keys->backing;
    if (!backing || backing->state != WALK_AWAITS_FETCH) return;
    backing->state = WALK_READY;
    if (status != STATUS_OK && backing->file == file) stop_walk(keys, status);
    keyspace_request_upkeep(keys);
}

uint64_t keyspace_walk_offset(const struct keyspace *keys) {
    const struct backing *backing = keys->backing;
    const struct value_reader *value = &backing->partial.value;
    return backing->partial.table ? value->offset + value->done : backing->walk.offset;
}
