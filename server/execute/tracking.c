#include <stdlib.h>

#include "server/execute/internal.h"
#include "server/execute/invalidation.h"

#define MOST_GATHERED_BYTES (16 * KIB)

enum {
    SHARE_OF_MAXMEMORY = 16, /* keys make way for no more than this: see memory.c */
    DROPS_PER_READ = 4,      /* of an excess that a lowered limit has left; upkeep does the rest */
    DROPS_PER_STEP = 64,
};

struct tracking_slot {
    struct session *session; /* NULL while it is free */
    uint32_t serial;         /* changes as it is freed */
    uint32_t next_free;      /* as `free_slot` */
};

void tracking_init(struct tracking *tracking, struct random *random) {
    *tracking = (struct tracking){0};
    read_table_init(&tracking->reads, random);
    interests_init(&tracking->prefixes, random);
    list_init(&tracking->gathering);
}

void tracking_deinit(struct tracking *tracking) {
    assert(tracking->client_count == 0);
    buffer_release(&tracking->slots);
    read_table_deinit(&tracking->reads);
    interests_deinit(&tracking->prefixes);
}

size_t tracking_memory(const struct tracking *tracking) {
    return tracking->slots.capacity > 0 ? tracking->slots.capacity + read_table_memory(&tracking->reads) : 0;
}

struct tracking_counts tracking_counts(const struct executor *executor) {
    const struct tracking *tracking = &executor->tracking;
    return (struct tracking_counts){tracking->client_count, read_table_count_keys(&tracking->reads),
                                    tracking->reads.item_count, tracking->prefixes.topic_count};
}

/* Trackers' slots. */

static size_t count_slots(const struct tracking *tracking) {
    return tracking->slots.length / sizeof(struct tracking_slot);
}

static struct tracking_slot *slot_at(const struct tracking *tracking, size_t index) {
    return (struct tracking_slot *)(void *)tracking->slots.data + index;
}

/* NULL if it has stopped tracking. */
static struct session *session_of_reader(const struct tracking *tracking, struct reader reader) {
    const struct tracking_slot *slot = slot_at(tracking, reader.slot);
    return slot->serial == reader.serial ? slot->session : NULL;
}

static bool take_slot(struct tracking *tracking, struct session *session) {
    if (tracking->free_slot == 0) {
        struct tracking_slot fresh = {0};
        buffer_append(&tracking->slots, (struct slice){(const char *)&fresh, sizeof fresh});
        if (tracking->slots.failed) {
            buffer_rewind(&tracking->slots, tracking->slots.length);
            return false;
        }
        tracking->free_slot = (uint32_t)count_slots(tracking);
    }
    uint32_t index = tracking->free_slot - 1;
    struct tracking_slot *slot = slot_at(tracking, index);
    tracking->free_slot = slot->next_free;
    tracking->client_count++;
    slot->session = session;
    session->tracker.reader = (struct reader){index, slot->serial};
    return true;
}

static void give_up_slot(struct tracking *tracking, struct reader reader) {
    *slot_at(tracking, reader.slot) = (struct tracking_slot){NULL, reader.serial + 1, tracking->free_slot};
    tracking->free_slot = reader.slot + 1;
    tracking->client_count--;
}

static void forget_reads(struct tracking *tracking) {
    read_table_clear(&tracking->reads);
    tracking->wants_upkeep = true;
}

/* Keys that match prefixes. They share a message until output is next sent. */

static void drop_gathered(struct tracker *tracker) {
    list_remove(&tracker->gathering_link);
    key_batch_destroy(tracker->gathered);
    tracker->gathered = NULL;
}

static void send_gathered(struct session *session) {
    const struct key_batch *keys = session->tracker.gathered;
    if (keys->bulks.bytes.failed)
        invalidation_send_all(session);
    else
        invalidation_send_keys(session, buffer_slice(&keys->bulks.bytes), keys->count);
    drop_gathered(&session->tracker);
}

void tracking_send_gathered(struct tracking *tracking) {
    LIST_FOR_EACH (link, &tracking->gathering)
        send_gathered(CONTAINER_OF(link, struct session, tracker.gathering_link));
}

static void gather(struct session *session, struct slice key) {
    struct tracker *tracker = &session->tracker;
    if (!tracker->gathered && (tracker->gathered = calloc(1, sizeof *tracker->gathered)))
        list_append(&session->executor->tracking.gathering, &tracker->gathering_link);
    if (!tracker->gathered) {
        invalidation_send_key(session, key);
        return;
    }
    key_batch_add(tracker->gathered, key);
    const struct buffer *bytes = &tracker->gathered->bulks.bytes;
    if (bytes->failed || bytes->length >= MOST_GATHERED_BYTES) send_gathered(session);
}

/* A session's terms. */

void tracker_init(struct tracker *tracker) {
    *tracker = (struct tracker){0};
    list_init(&tracker->redirect_link);
    list_init(&tracker->redirected);
    list_init(&tracker->gathering_link);
    interest_holder_init(&tracker->prefixes);
}

struct tracking_status tracking_status(const struct session *session) {
    return session->tracker.status;
}

const struct interest_holder *tracking_prefixes(const struct session *session) {
    return &session->tracker.prefixes;
}

static void redirect_to(struct tracker *tracker, struct session *listener) {
    list_remove(&tracker->redirect_link);
    tracker->redirect = listener;
    if (listener) list_append(&listener->tracker.redirected, &tracker->redirect_link);
}

bool tracking_start(struct session *session, enum tracking_mode mode, bool skips_own_writes,
                    struct session *redirect) {
    struct tracker *tracker = &session->tracker;
    if (!session_is_open(session)) return false; /* it was closed in the middle of its transaction */
    if (tracker->status.mode == TRACK_NOTHING && !take_slot(&session->executor->tracking, session))
        return false;
    tracker->status = (struct tracking_status){.mode = mode,
                                               .redirect_id = redirect ? session_id(redirect) : 0,
                                               .skips_own_writes = skips_own_writes,
                                               .has_chosen = tracker->status.has_chosen};
    redirect_to(tracker, redirect);
    return true;
}

bool tracking_add_prefix(struct session *session, struct slice prefix) {
    if (!interests_add(&session->executor->tracking.prefixes, &session->tracker.prefixes, session, prefix, 0))
        return false;
    session_update_terms(session);
    return true;
}

void tracking_stop(struct session *session) {
    struct tracking *tracking = &session->executor->tracking;
    struct tracker *tracker = &session->tracker;
    if (tracker->status.mode == TRACK_NOTHING) return;
    tracker->status = (struct tracking_status){TRACK_NOTHING};
    redirect_to(tracker, NULL);
    drop_gathered(tracker);
    interests_clear(&tracking->prefixes, &tracker->prefixes);
    session_update_terms(session);
    give_up_slot(tracking, tracker->reader);
    if (tracking->client_count == 0) forget_reads(tracking);
}

void tracking_lose_redirects(struct session *session) {
    LIST_FOR_EACH (link, &session->tracker.redirected)
        redirect_to(CONTAINER_OF(link, struct tracker, redirect_link), NULL);
}

void tracking_choose_next(struct session *session) {
    session->tracker.status.has_chosen = true;
    session->has_passing_state = true;
}

/* As in Redis, any CLIENT command passes the choice on. */
void tracking_advance(struct session *session) {
    const struct command_entry *last = session->last_command;
    bool was_client_command = last && last->parent && strcmp(last->parent->name, "client") == 0;
    if (!was_client_command && !transaction_is_open(session)) session->tracker.status.has_chosen = false;
}

/* Invalidating. */

struct change {
    const struct tracking *tracking;
    const struct session *author; /* NULL if no client asked for it */
};

static bool wants_to_hear(const struct session *session, const struct change *change) {
    return session != change->author || !session->tracker.status.skips_own_writes;
}

static void tell_reader(void *context, struct reader reader, struct slice key) {
    const struct change *change = context;
    struct session *session = session_of_reader(change->tracking, reader);
    if (session && wants_to_hear(session, change)) invalidation_send_key(session, key);
}

static struct reader_handler handler_for(struct change *change) {
    return (struct reader_handler){tell_reader, change};
}

static void invalidate_key(struct tracking *tracking, struct slice key, const struct session *author) {
    struct change change = {tracking, author};
    read_table_remove(&tracking->reads, key, handler_for(&change));
    LIST_FOR_EACH (topic_link, &tracking->prefixes.topics) {
        const struct topic *prefix = CONTAINER_OF(topic_link, struct topic, link);
        if (!slice_starts_with(key, prefix->name)) continue;
        LIST_FOR_EACH (link, &prefix->interests) {
            struct session *session = CONTAINER_OF(link, struct interest, topic_link)->session;
            /* A prefix would otherwise show it the names of other users' keys. */
            if (wants_to_hear(session, &change) && patterns_match(&session->user->rules.keys, key, 0))
                gather(session, key);
        }
    }
}

/* Once in a round, since FLUSHALL has an effect for each database. */
void tracking_invalidate_all_for(struct session *session) {
    struct pushes *pushes = &session->executor->pushes;
    struct tracker *tracker = &session->tracker;
    if (tracker->status.mode == TRACK_NOTHING || tracker->told_all_in == pushes->round) return;
    tracker->told_all_in = pushes->round;
    pushes->are_due = true; /* even if no one is listening, so that the round ends */
    drop_gathered(tracker);
    invalidation_send_all(session);
}

/* It has not heard of keys that it had no right to, and may not hear of some that it has cached. */
void tracking_follow_user(struct session *session) {
    if (session->tracker.status.mode == TRACK_PREFIXES) tracking_invalidate_all_for(session);
}

void tracking_invalidate_all(struct executor *executor) {
    struct tracking *tracking = &executor->tracking;
    if (tracking->client_count == 0) return;
    for (size_t i = 0; i < count_slots(tracking); i++)
        if (slot_at(tracking, i)->session) tracking_invalidate_all_for(slot_at(tracking, i)->session);
    forget_reads(tracking);
}

/* Names are tracked without their databases, as in Redis. */
void tracking_notice(struct executor *executor, const struct effect *effect) {
    struct tracking *tracking = &executor->tracking;
    bool is_unasked = effect->kind == EFFECT_EXPIRED || effect->circumstance == KEY_IS_EVICTED;
    const struct session *author = is_unasked ? NULL : executor->caller;
    switch (effect->kind) {
    case EFFECT_FLUSH:
    case EFFECT_SWAP: tracking_invalidate_all(executor); break;
    case EFFECT_COPY: invalidate_key(tracking, effect->entry.value, author); break;
    case EFFECT_RENAME:
        invalidate_key(tracking, effect->entry.key, author);
        invalidate_key(tracking, effect->entry.value, author);
        break;
    default: invalidate_key(tracking, effect->entry.key, author);
    }
}

/* Remembering. */

static size_t most_table_bytes(const struct settings *settings) {
    size_t for_clients = settings_limit_for_clients(settings);
    size_t share = (size_t)settings->maxmemory / SHARE_OF_MAXMEMORY;
    return MIN(for_clients > 0 ? for_clients : SIZE_MAX, settings->maxmemory > 0 ? share : SIZE_MAX);
}

static bool drop_excess_key(struct executor *executor, size_t most_bytes) {
    struct read_table *reads = &executor->tracking.reads;
    size_t keys = read_table_count_keys(reads),
           most_keys = (size_t)executor->settings->tracking_table_max_keys;
    bool has_too_many = most_keys > 0 && keys > most_keys;
    if (keys == 0 || (!has_too_many && read_table_live_bytes(reads) <= most_bytes)) return false;
    read_table_remove_any(reads, handler_for(&(struct change){&executor->tracking}));
    return true;
}

static bool drop_excess(struct executor *executor, size_t most_drops) {
    size_t drops = 0, most_bytes = most_table_bytes(executor->settings);
    while (drops < most_drops && drop_excess_key(executor, most_bytes)) drops++;
    return drops > 0;
}

/* A cache must not outlast a deadline, though the key may be removed much later: on a replica, during a pause
 * or from a file. A view's keys never expire. */
static int64_t deadline_to_watch(const struct call *call, struct slice key) {
    return call->keys == call->executor->keys ? keyspace_coming_deadline(call->keys, call->db, key)
                                              : NO_DEADLINE;
}

/* A long key pays for the room that it takes by dropping as many short ones as that needs. */
static void remember(struct session *session, struct slice key, int64_t deadline) {
    enum { LEAST_BYTES_PER_KEY = 16 };
    struct executor *executor = session->executor;
    struct tracking *tracking = &executor->tracking;
    if (key.length > most_table_bytes(executor->settings) / 2 ||
        !read_table_add(&tracking->reads, key, session->tracker.reader, deadline))
        invalidation_send_key(session, key);
    drop_excess(executor, DROPS_PER_READ + key.length / LEAST_BYTES_PER_KEY);
    tracking->wants_upkeep = true;
}

static bool remembers_reads(struct tracking_status status) {
    switch (status.mode) {
    case TRACK_READS: return true;
    case TRACK_CHOSEN_READS: return status.has_chosen;
    case TRACK_UNCHOSEN_READS: return !status.has_chosen;
    default: return false;
    }
}

/* A script's caller remembers the keys that the script reads, declared or not. */
NEVER_INLINE void tracking_note_call(const struct call *call) {
    const struct command *spec = call->command->spec;
    struct session *caller = call->executor->caller;
    bool reads = (spec->flags & COMMAND_READS) && !(spec->flags & COMMAND_MAY_RUN_SCRIPT);
    if (!reads || !caller || !remembers_reads(caller->tracker.status)) return;
    struct key_places keys = command_keys(spec, call->argv, call->argc);
    for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at))
        remember(caller, call->argv[at], deadline_to_watch(call, call->argv[at]));
}

bool tracking_upkeep(struct executor *executor) {
    struct tracking *tracking = &executor->tracking;
    if (!tracking->wants_upkeep) return false;
    struct reader_handler handler = handler_for(&(struct change){tracking});
    tracking->wants_upkeep = read_table_expire(&tracking->reads, executor->keys->clock_ms, handler) ||
                             drop_excess(executor, DROPS_PER_STEP) || read_table_upkeep(&tracking->reads);
    return tracking->wants_upkeep;
}
