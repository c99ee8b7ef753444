#include "storage/live/store.h"

#include <assert.h>

static struct tenant *tenant_at(struct list *link) {
    return CONTAINER_OF(link, struct tenant, link);
}

void store_init(struct store *store, struct random *random) {
    *store = (struct store){.random = random};
    heap_init(&store->heap);
    heap_init(&store->fixed);
    store->fixed.frugal = true;
    list_init(&store->tenants);
    list_init(&store->captured);
    list_init(&store->discarded);
    list_init(&store->unsettled);
}

static void destroy(struct tenant *tenant) {
    assert(!tenant->is_captured);
    list_remove(&tenant->link);
    tenant->type->destroy(tenant);
}

void store_deinit(struct store *store) {
    assert(list_is_empty(&store->captured));
    LIST_FOR_EACH (link, &store->tenants) destroy(tenant_at(link));
    LIST_FOR_EACH (link, &store->discarded) destroy(tenant_at(link));
    heap_deinit(&store->heap);
    heap_deinit(&store->fixed);
}

/* At the front, where a compaction that is under way has passed: nothing new is in a draining slab. */
void store_add(struct store *store, struct tenant *tenant, const struct tenant_type *type) {
    *tenant = (struct tenant){.type = type, .store = store};
    list_append(store->tenants.next, &tenant->link);
}

/* The differences wrap around when it shrinks, and the sums then wrap back. */
void store_recount(struct tenant *tenant, size_t bytes, size_t outside_bytes) {
    struct store *store = tenant->store;
    struct tenant *holder = tenant->holder;
    size_t growth = bytes - tenant->bytes;
    store->outside_bytes += outside_bytes - tenant->outside_bytes;
    tenant->bytes = bytes;
    tenant->outside_bytes = outside_bytes;
    if (holder) holder->bytes += growth;
    if (holder && tenant->has_deadline) holder->expiring_bytes += growth;
    if ((holder ? holder : tenant)->is_discarded) store->discarded_bytes += growth;
}

/* Moves compaction on to the tenant after `link`, or ends it. */
static void compact_after(struct store *store, const struct list *link) {
    if (link->next == &store->tenants) {
        store->compacting = NULL;
        heap_end_compaction(&store->heap);
        return;
    }
    store->compacting = tenant_at(link->next);
    store->compacting_left = SIZE_MAX;
}

static void compact_step(struct store *store) {
    struct tenant *tenant = store->compacting;
    store->compacting_left = tenant->type->compact_step(tenant, store->compacting_left);
    if (store->compacting_left == 0) compact_after(store, &tenant->link);
}

static void free_step(struct tenant *tenant) {
    struct store *store = tenant->store;
    assert(tenant->is_discarded && !tenant->is_captured && tenant != store->compacting);
    if (tenant->type->free_step(tenant)) return;
    store_recount(tenant, 0, 0);
    destroy(tenant);
    store->heap.irreducible_holes = 0; /* its blocks may be what kept the last compaction from winning more */
}

/* A small one goes on the spot, so flushes or deletes in quick succession cannot pile them up. */
static void begin_freeing(struct tenant *tenant) {
    list_remove(&tenant->link);
    list_append(&tenant->store->discarded, &tenant->link);
    free_step(tenant);
}

void store_discard(struct tenant *tenant) {
    struct store *store = tenant->store;
    assert(!tenant->holder && !tenant->is_discarded);
    if (store->compacting == tenant) compact_after(store, &tenant->link);
    tenant->is_discarded = true;
    store->discarded_bytes += tenant->bytes;
    if (tenant->is_captured) {
        list_remove(&tenant->link);
        list_append(&store->captured, &tenant->link);
    } else {
        begin_freeing(tenant);
    }
}

void store_end_capture(struct tenant *tenant) {
    assert(tenant->is_captured);
    tenant->is_captured = false;
    if (tenant->is_discarded) begin_freeing(tenant);
}

bool store_reclaim_step(struct store *store) {
    if (heap_trim(&store->heap) || heap_trim(&store->fixed)) return true;
    if (!list_is_empty(&store->discarded)) {
        free_step(tenant_at(store->discarded.next));
        return true;
    }
    if (store->compacting) {
        compact_step(store);
        return true;
    }
    if (!heap_wants_compaction(&store->heap) || !heap_begin_compaction(&store->heap)) return false;
    compact_after(store, &store->tenants);
    return true;
}

size_t store_memory(const struct store *store) {
    return store->heap.used + store->outside_bytes;
}

size_t store_memory_reserved(const struct store *store, size_t left_out) {
    assert(store->discarded_bytes + left_out <= store_memory(store));
    size_t in_use = store_memory(store) - store->discarded_bytes - left_out;
    return in_use + heap_hole_allowance(in_use) + MIN(store->heap.irreducible_holes, in_use / 8);
}
