#include "storage/keyspace/loads.h"

#include <assert.h>
#include <stdlib.h>

#include "storage/collection/packed.h"
#include "storage/collection/redo.h"
#include "storage/keyspace/collections.h"
#include "storage/keyspace/internal.h"

#define FETCHED_AT_ONCE (4 * MIB)

enum {
    ELEMENTS_AT_ONCE = 32, /* whose cache misses overlap */
    BATCHES_PER_STEP = 8,
    WORK_PER_STEP = ELEMENTS_AT_ONCE * BATCHES_PER_STEP,
    BYTES_PER_ELEMENT = 16, /* a guess, for counting work */
    STEPS_ON_THE_SPOT = 8,
    RETRY_MS = 1000,
    SAMPLE_BYTES = 1024,
};

/* Followed by its value. */
struct deferred {
    enum effect_kind kind;
    uint64_t number;
    size_t length;
};

struct load {
    struct large_source source;
    struct list link;
    struct keyspace *keys;
    struct large *large;
    enum status failure; /* of the last step that got anywhere */

    struct frozen *file;
    struct frozen_record record; /* its key and value have only their lengths */
    struct value_reader value;
    struct buffer read; /* of the value */
    size_t taken;       /* of that */
    bool has_header;
    uint64_t elements_left;

    struct buffer edits;
    size_t edits_taken;
    uint64_t removed_so_far; /* by the next of them, if that is a range */
};

static struct load *load_of(const struct large *large) {
    return CONTAINER_OF(large->source, struct load, source);
}

void loads_init(struct loads *loads) {
    *loads = (struct loads){0};
    list_init(&loads->going);
    list_init(&loads->failed);
}

enum status load_measure(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                         struct size_estimate *size) {
    size_t length = record->entry.value.length;
    struct slice start;
    uint64_t count;
    enum status status = frozen_load_part(file, record, 0, MIN(length, SAMPLE_BYTES), keys->reading, &start);
    if (status != STATUS_OK && status != STATUS_DAMAGED) return status;
    bool is_sound = status == STATUS_OK && flat_take_header(&start, &count);
    *size = is_sound ? large_estimate(record->entry.type, count, length, start) : (struct size_estimate){0};
    return STATUS_OK;
}

static void drop(struct large_source *source) {
    struct load *load = CONTAINER_OF(source, struct load, source);
    struct loads *loads = &load->keys->loads;
    if (loads->fetching == source) loads->fetching = NULL;
    loads->ended++;
    list_remove(&load->link);
    frozen_release(load->file);
    buffer_release(&load->read);
    buffer_release(&load->edits);
    free(load);
}

struct large *load_begin(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                         size_t bytes) {
    struct load *load = malloc(sizeof *load);
    struct large *large = load ? large_create(&keys->store, record->entry.type) : NULL;
    if (!large) {
        free(load);
        return NULL;
    }
    *load = (struct load){.source = {drop, bytes},
                          .keys = keys,
                          .large = large,
                          .file = frozen_retain(file),
                          .record = *record,
                          .value = value_reader_start(file->fd, &file->header, record)};
    load->record.entry.key.data = load->record.entry.value.data = NULL;
    list_append(&keys->loads.going, &load->link);
    large->source = &load->source;
    large_note_change(large);
    keyspace_request_upkeep(keys);
    if (!record->entry.value.data) return large;

    buffer_append(&load->read, record->entry.value);
    load->value.done = load->value.length;
    if (!load->read.failed) return large;
    store_discard(&large->tenant);
    return NULL;
}

/* Steps. One that fails has lost nothing, and can be tried again. */

static struct slice unread_bytes(const struct load *load) {
    return slice_after(buffer_slice(&load->read), load->taken);
}

static enum status read_more(struct load *load) {
    struct value_reader value = load->value;
    size_t left = value.length - value.done, count = MIN(left, FROZEN_VALUE_STEP);
    if (count == 0) return STATUS_DAMAGED; /* it has fewer elements than it says */
    if (!frozen_may_read_value(load->file, &load->record, value.done, count)) {
        frozen_may_read_value(load->file, &load->record, value.done, MIN(left, FETCHED_AT_ONCE));
        return STATUS_COLD;
    }
    if (load->taken > 0) buffer_drop_front(&load->read, load->taken);
    load->taken = 0;
    if (!buffer_reserve(&load->read, count)) return STATUS_NO_MEMORY;
    enum status status = value_reader_next(&value, buffer_end(&load->read), count);
    if (status != STATUS_OK) return status;
    load->read.length += count;
    load->value = value;
    return STATUS_OK;
}

static enum status take_header(struct load *load) {
    struct slice rest = unread_bytes(load);
    if (rest.length == 0) return read_more(load);
    if (!flat_take_header(&rest, &load->elements_left)) return STATUS_DAMAGED;
    load->taken = load->read.length - rest.length;
    load->has_header = true;
    return STATUS_OK;
}

/* STATUS_MISSING if no whole element has been read. */
static enum status add_batch(struct load *load) {
    struct large *large = load->large;
    struct element elements[ELEMENTS_AT_ONCE];
    struct digits digits[ELEMENTS_AT_ONCE];
    struct member_hint hints[ELEMENTS_AT_ONCE];
    size_t sizes[ELEMENTS_AT_ONCE], count = 0;
    for (struct slice rest = unread_bytes(load); count < MIN(ELEMENTS_AT_ONCE, load->elements_left);
         count++) {
        sizes[count] = element_measure(rest, large->type);
        if (sizes[count] == ELEMENT_MALFORMED) return STATUS_DAMAGED;
        if (sizes[count] > rest.length) break;
        element_take(&rest.data, large->type, &digits[count], &elements[count]);
        rest.length -= sizes[count];
        hints[count] = (struct member_hint){large, elements[count].member};
    }
    if (large->type != TYPE_LIST) prefetch_members(hints, count);
    for (size_t i = 0; i < count; i++) {
        if (!large_add(large, &elements[i])) return STATUS_NO_MEMORY;
        load->taken += sizes[i];
        load->elements_left--;
    }
    return count > 0 ? STATUS_OK : STATUS_MISSING;
}

static enum status add_elements(struct load *load) {
    enum status status = STATUS_OK;
    for (size_t batch = 0; batch < BATCHES_PER_STEP && status == STATUS_OK && load->elements_left > 0;
         batch++)
        status = add_batch(load);
    return status == STATUS_MISSING ? read_more(load) : status;
}

/* A sorted set loses its elements one by one, so a long range takes several calls. True once none of it is
 * left. */
static bool redo_part_of_range(const struct load *load, struct editor *editor, const struct effect *effect) {
    size_t first = MIN(effect->number, editor->collection.count);
    size_t left = MIN(redo_range_count(effect) - load->removed_so_far, editor->collection.count - first);
    size_t count = MIN(left, WORK_PER_STEP);
    editor_remove_range(editor, first, count);
    return count == left;
}

/* Adds to *work about how many elements it went through. */
static enum status redo_edit(struct load *load, struct editor_space *space, size_t *work) {
    const char *at = load->edits.data + load->edits_taken;
    struct deferred deferred;
    memcpy(&deferred, at, sizeof deferred);
    struct effect effect = {.kind = deferred.kind,
                            .entry.value = {at + sizeof deferred, deferred.length},
                            .number = deferred.number};
    struct editor editor;
    collection_view_large(&editor.collection, load->large);
    size_t count_before = editor.collection.count;
    editor_begin(&editor, &load->keys->store, space);
    editor.keeps_elements = false;
    bool is_in_parts = effect.kind == EFFECT_REMOVE_RANGE && load->large->type == TYPE_ZSET, is_whole = true;
    if (is_in_parts)
        is_whole = redo_part_of_range(load, &editor, &effect);
    else
        redo(&editor, &effect);
    if (editor.status != STATUS_OK || !editor_complete(&editor)) {
        editor_cancel(&editor);
        return STATUS_NO_MEMORY;
    }
    size_t removed = count_before - MIN(editor.collection.count, count_before);
    load->removed_so_far = is_whole ? 0 : load->removed_so_far + removed;
    if (is_whole) load->edits_taken += sizeof deferred + deferred.length;
    *work += 1 + deferred.length / BYTES_PER_ELEMENT +
             (effect.kind == EFFECT_REMOVE_EQUAL ? count_before : removed);
    return STATUS_OK;
}

/* With a space of its own, since the keyspace's may have an edit open. */
static enum status redo_edits(struct load *load) {
    struct editor_space space = {0};
    enum status status = STATUS_OK;
    for (size_t work = 0;
         work < WORK_PER_STEP && status == STATUS_OK && load->edits_taken < load->edits.length;)
        status = redo_edit(load, &space, &work);
    editor_space_trim(&space, 0);
    return status;
}

static enum status advance(struct load *load) {
    load->read.failed = false;
    if (!load->has_header) return take_header(load);
    if (load->elements_left > 0) return add_elements(load);
    if (unread_bytes(load).length > 0 || load->value.done < load->value.length) return STATUS_DAMAGED;
    return redo_edits(load);
}

static bool is_done(const struct load *load) {
    return load->has_header && load->elements_left == 0 && unread_bytes(load).length == 0 &&
           load->value.done == load->value.length && load->edits_taken == load->edits.length;
}

static void note_failure(struct load *load, enum status status) {
    struct keyspace *keys = load->keys;
    load->failure = status;
    list_remove(&load->link);
    list_append(&keys->loads.failed, &load->link);
    keys->loads.ended++;
    keys->loads.retry_ms = keys->steady_ms + RETRY_MS;
}

/* The last step is the end of `load`. */
static enum status step(struct load *load) {
    struct large *large = load->large;
    enum status status = advance(load);
    large_note_change(large);
    if (status == STATUS_OK) load->failure = STATUS_OK;
    if (status != STATUS_OK && status != STATUS_COLD) note_failure(load, status);
    if (status == STATUS_OK && is_done(load)) large_become_whole(large);
    return status;
}

/* Waiting. */

enum status load_await(struct large *large) {
    struct load *load = load_of(large);
    struct gate *gate = load->file->residency.gate;
    bool may_wait = !gate || gate->policy == COLD_IS_READ || gate->policy == COLD_IS_READ_IN_BULK;
    if (load->failure == STATUS_DAMAGED) return load->failure;
    size_t steps = may_wait ? SIZE_MAX : load->value.length <= FROZEN_VALUE_STEP ? STEPS_ON_THE_SPOT : 0;
    for (; steps > 0; steps--) {
        enum status status = step(load);
        if (status != STATUS_OK || !large->source) return status;
    }
    if (load->failure != STATUS_OK) return load->failure;
    assert(gate);
    list_remove(&load->link);
    list_append(load->keys->loads.going.next, &load->link);
    keyspace_request_upkeep(load->keys);
    gate->awaits_load = true;
    return STATUS_COLD;
}

/* A failure is left for the commands that meet it. */
static void finish_now(struct large *large) {
    while (large->source && step(load_of(large)) == STATUS_OK) {
    }
}

void keyspace_keep_replay_in_limit(struct keyspace *keys) {
    struct list *going = &keys->loads.going;
    if (keys->limit == 0 || keys->is_passive || list_is_empty(going)) return;
    if (keyspace_memory_reserved(keys) < keys->limit / 2) return;
    LIST_FOR_EACH (link, going) finish_now(CONTAINER_OF(link, struct load, link)->large);
}

bool load_defer(struct large *large, const struct effect *effect) {
    struct load *load = load_of(large);
    struct deferred deferred = {effect->kind, effect->number, effect->entry.value.length};
    if (!buffer_reserve(&load->edits, sizeof deferred + deferred.length)) return false;
    buffer_append(&load->edits, (struct slice){(const char *)&deferred, sizeof deferred});
    buffer_append(&load->edits, effect->entry.value);
    load->source.expected_bytes += sizeof deferred + deferred.length;
    large_note_change(large);
    /* The replay has now read more for it than the load will. */
    if (load->edits.length > MAX(load->value.length, FROZEN_VALUE_STEP) && load->failure == STATUS_OK)
        finish_now(large);
    return true;
}

enum status load_failure(const struct large *large, const char **file_name) {
    *file_name = load_of(large)->file->name;
    return load_of(large)->failure;
}

/* Upkeep. */

bool load_step(struct keyspace *keys) {
    struct loads *loads = &keys->loads;
    if (keys->steady_ms >= loads->retry_ms && !list_is_empty(&loads->failed))
        list_append(&loads->going, list_pop(&loads->failed));
    if (loads->awaits_fetch || list_is_empty(&loads->going)) return false;
    struct load *load = CONTAINER_OF(loads->going.next, struct load, link);
    /* For whoever awaits it, should this step be the last. */
    if (load->failure == STATUS_OK) copies_hold(keys, load->file, &load->record);
    if (step(load) == STATUS_COLD) {
        loads->awaits_fetch = true;
        loads->fetching = &load->source;
    }
    return true;
}

void keyspace_resume_loads(struct keyspace *keys, enum status status) {
    struct loads *loads = &keys->loads;
    if (status != STATUS_OK && loads->fetching)
        note_failure(CONTAINER_OF(loads->fetching, struct load, source), status);
    loads->awaits_fetch = false;
    loads->fetching = NULL;
    keyspace_request_upkeep(keys);
}

void loads_add_progress(const struct keyspace *keys, struct thaw_progress *progress) {
    const struct list *lists[] = {&keys->loads.going, &keys->loads.failed};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        LIST_FOR_EACH (link, lists[i]) {
            const struct load *load = CONTAINER_OF(link, struct load, link);
            const struct tenant *holder = load->large->tenant.holder;
            if (!holder || holder->is_discarded ||
                (keys->copies.table && holder == &keys->copies.table->tenant))
                continue;
            progress->remaining++;
            progress->has_room = true;
            if (load->failure == STATUS_DAMAGED) progress->damaged = true;
        }
    }
}
