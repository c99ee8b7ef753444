#include "server/execute/fetches.h"

#include <stdlib.h>

#include "server/execute/internal.h"
#include "server/os/readers.h"
#include "storage/frozen/fetch.h"

enum { FETCHES_PER_CLIENT_LIMIT = 16 };

struct fetch {
    struct reading reading;
    struct executor *executor;
    fetch_listener *listener; /* NULL once cancelled */
    void *context;

    int directory; /* for an opening */
    struct file_name file;

    struct buffer wants;
    size_t essential;
    struct fetching results[]; /* one for each want, written by the thread that takes it */
};

static struct fetch *fetch_of(struct reading *reading) {
    return CONTAINER_OF(reading, struct fetch, reading);
}

static size_t count_wants(const struct fetch *fetch) {
    return fetch->wants.length / sizeof(struct want);
}

static const struct want *want_at(const struct fetch *fetch, size_t index) {
    return (const struct want *)(const void *)fetch->wants.data + index;
}

static enum read_progress advance_want(struct reading *reading, size_t index, bool may_wait) {
    struct fetch *fetch = fetch_of(reading);
    switch (fetch_advance(&fetch->results[index], want_at(fetch, index), may_wait)) {
    case FETCH_ASKED: return READ_ASKED;
    case FETCH_STALLED: return READ_STALLED;
    default: return READ_ENDED;
    }
}

static enum read_progress advance_opening(struct reading *reading, size_t index, bool may_wait) {
    (void)index;
    if (!may_wait) return READ_STALLED;
    fetch_for_opening(fetch_of(reading)->directory, fetch_of(reading)->file.text);
    return READ_ENDED;
}

/* Way is made for all the bytes before any are noted, since that may make the gate forget. */
static void tell_gate(const struct fetch *fetch) {
    struct stats *stats = fetch->executor->stats;
    for (size_t i = 0; i < count_wants(fetch); i++)
        for (size_t k = 0; k < fetch->results[i].count; k++)
            gate_make_way(want_at(fetch, i)->file, fetch->results[i].extents[k]);
    for (size_t i = 0; i < count_wants(fetch); i++) {
        const struct fetching *result = &fetch->results[i];
        for (size_t k = 0; k < result->count; k++)
            stats->disk_read_bytes += gate_note_fetched(want_at(fetch, i)->file, result->extents[k]);
        stats->disk_reads += result->count;
        if (result->failure) stats->disk_read_errors++;
    }
}

static struct fetch_outcome outcome_of(const struct fetch *fetch) {
    for (size_t i = 0; i < fetch->essential; i++)
        if (fetch->results[i].failure)
            return (struct fetch_outcome){fetch->results[i].failure, want_at(fetch, i)->file};
    return (struct fetch_outcome){0};
}

static void on_done(struct reading *reading) {
    struct fetch *fetch = fetch_of(reading);
    struct fetch_outcome outcome = outcome_of(fetch);
    tell_gate(fetch);
    if (fetch->listener) fetch->listener(fetch->context, &outcome);
    wants_release(&fetch->wants);
    free(fetch);
}

struct fetch *fetch_start(struct executor *executor, size_t essential, fetch_listener *listener,
                          void *context) {
    size_t count = gate_count_wants(executor->gate);
    assert(essential <= count);
    struct fetch *fetch = count > 0 ? calloc(1, sizeof *fetch + count * sizeof fetch->results[0]) : NULL;
    if (!fetch) {
        gate_drop_wants(executor->gate);
        return NULL;
    }
    fetch->reading = (struct reading){count, advance_want, on_done};
    fetch->executor = executor;
    fetch->listener = listener;
    fetch->context = context;
    fetch->wants = gate_take_wants(executor->gate);
    fetch->essential = essential;
    readers_submit(executor->readers, &fetch->reading);
    return fetch;
}

struct fetch *fetch_start_opening(struct executor *executor, const char *file_name, fetch_listener *listener,
                                  void *context) {
    struct fetch *fetch = malloc(sizeof *fetch);
    if (!fetch) return NULL;
    *fetch = (struct fetch){.reading = {1, advance_opening, on_done},
                            .executor = executor,
                            .listener = listener,
                            .context = context,
                            .directory = persistence_directory(executor->persistence)};
    snprintf(fetch->file.text, sizeof fetch->file.text, "%s", file_name);
    readers_submit(executor->readers, &fetch->reading);
    return fetch;
}

void fetch_cancel(struct fetch *fetch) {
    fetch->listener = NULL;
    readers_cancel(fetch->executor->readers, &fetch->reading);
}

size_t fetch_memory(const struct fetch *fetch) {
    return sizeof *fetch + fetch->wants.capacity + count_wants(fetch) * sizeof fetch->results[0];
}

void fetches_follow_settings(struct executor *executor) {
    size_t limit = settings_limit_for_clients(executor->settings);
    size_t most_bytes = limit > 0 ? limit / FETCHES_PER_CLIENT_LIMIT : SIZE_MAX;
    gate_limit_wants(executor->gate, most_bytes / (sizeof(struct want) + sizeof(struct fetching)));
}
