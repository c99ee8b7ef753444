#include "server/execute/blocking.h"

#include <stdlib.h>

#include "server/execute/dispatch.h"
#include "server/execute/internal.h"

#define KEPT_NAME_BYTES (4 * KIB)

enum { DB_BYTES = 2 };
static_assert(MAX_DATABASES <= 1 << 8 * DB_BYTES, "a database's number fits in a name");

void blocking_init(struct blocking *blocking, struct random *random) {
    *blocking = (struct blocking){0};
    interests_init(&blocking->keys, random);
    list_init(&blocking->ready);
}

void blocking_deinit(struct blocking *blocking) {
    interests_deinit(&blocking->keys);
    buffer_release(&blocking->name);
}

/* Names. */

static bool name_fits(const struct blocking *blocking, struct slice key) {
    return DB_BYTES + key.length <= blocking->name.capacity;
}

/* Good until the next. */
static struct slice name_of(struct blocking *blocking, unsigned db, struct slice key) {
    char *name = blocking->name.data;
    assert(name_fits(blocking, key));
    store_le(name, db, DB_BYTES);
    store_bytes(name + DB_BYTES, key.data, key.length);
    return (struct slice){name, DB_BYTES + key.length};
}

static unsigned db_of(const struct topic *topic) {
    return (unsigned)load_le(topic->name.data, DB_BYTES);
}

static struct slice key_of(const struct topic *topic) {
    return slice_after(topic->name, DB_BYTES);
}

/* Blocking. */

static bool keep_request(struct blocked_request *blocked, const struct call *call) {
    size_t bytes = call->argc * sizeof(struct slice);
    for (size_t i = 0; i < call->argc; i++) bytes += call->argv[i].length;
    struct slice *argv = malloc(bytes);
    if (!argv) return false;
    char *at = (char *)(argv + call->argc);
    for (size_t i = 0; i < call->argc; i++) {
        argv[i] = (struct slice){at, call->argv[i].length};
        at = store_bytes(at, call->argv[i].data, call->argv[i].length);
    }
    blocked->argv = argv;
    blocked->argc = call->argc;
    blocked->bytes = bytes;
    return true;
}

static bool await_keys(const struct call *call, struct awaited awaited) {
    struct blocking *blocking = &call->executor->blocking;
    struct session *session = call->session;
    session->blocked.awaited = awaited;
    for (size_t at = awaited.first; at < awaited.first + awaited.count; at++) {
        if (!buffer_reserve(&blocking->name, DB_BYTES + call->argv[at].length)) {
            buffer_rewind(&blocking->name, 0);
            return false;
        }
        struct slice name = name_of(blocking, call->db, call->argv[at]);
        if (!interests_add(&blocking->keys, &session->blocked.keys, session, name, call->db)) return false;
    }
    return true;
}

static void reply_to_timeout(struct session *session) {
    reply_null_array(session->reply);
}

void call_block(struct call *call, struct awaited awaited) {
    struct session *session = call->session;
    assert(!call->is_nested);
    if (session->wait.reason == WAIT_FOR_ELEMENTS) return; /* it was run again, and keeps its place */
    if (keep_request(&session->blocked, call) && await_keys(call, awaited) &&
        wait_set_timeout(session, awaited.timeout_ms, reply_to_timeout)) {
        session_update_terms(session);
        wait_begin(session, WAIT_FOR_ELEMENTS);
    } else {
        blocking_forget(session);
        call_out_of_memory(call);
    }
}

static void shrink_name(struct blocking *blocking) {
    size_t longest = KEPT_NAME_BYTES;
    LIST_FOR_EACH (link, &blocking->keys.topics)
        longest = MAX(longest, CONTAINER_OF(link, struct topic, link)->name.length);
    buffer_shrink(&blocking->name, longest);
}

void blocking_forget(struct session *session) {
    struct blocking *blocking = &session->executor->blocking;
    struct blocked_request *blocked = &session->blocked;
    if (!blocked->argv) return;
    interests_clear(&blocking->keys, &blocked->keys);
    if (blocked->bytes > KEPT_NAME_BYTES && blocking->name.capacity > 2 * KEPT_NAME_BYTES)
        shrink_name(blocking);
    free(blocked->argv);
    blocked->argv = NULL;
    blocked->argc = blocked->bytes = blocked->ready_at = 0;
    session_update_terms(session);
}

/* Noticing. */

static void make_ready(struct blocking *blocking, struct topic *topic) {
    if (!list_is_linked(&topic->ready_link)) list_append(&blocking->ready, &topic->ready_link);
}

static void notice_key(struct blocking *blocking, unsigned db, struct slice key) {
    if (blocking->keys.topic_count == 0 || !name_fits(blocking, key)) return;
    struct topic *topic = interests_topic(&blocking->keys, name_of(blocking, db, key));
    if (topic) make_ready(blocking, topic);
}

static void notice_swap(struct blocking *blocking, unsigned db, unsigned other_db) {
    LIST_FOR_EACH (link, &blocking->keys.topics) {
        struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (db_of(topic) == db || db_of(topic) == other_db) make_ready(blocking, topic);
    }
}

void blocking_notice(struct blocking *blocking, const struct effect *effect) {
    switch (effect->kind) {
    case EFFECT_PUT_MEMBERS:
    case EFFECT_PUSH_FRONT:
    case EFFECT_PUSH_BACK: notice_key(blocking, effect->db, effect->entry.key); break;
    case EFFECT_RENAME:
    case EFFECT_COPY: notice_key(blocking, effect->other_db, effect->entry.value); break;
    case EFFECT_SWAP: notice_swap(blocking, effect->db, effect->other_db); break;
    default: break; /* no other makes a collection */
    }
}

void blocking_notice_restore(struct blocking *blocking) {
    LIST_FOR_EACH (link, &blocking->keys.topics) make_ready(blocking, CONTAINER_OF(link, struct topic, link));
}

/* Serving. */

void call_narrow_to_ready_key(const struct call *call, struct awaited *awaited) {
    size_t ready_at = call->session->blocked.ready_at;
    if (ready_at == 0) return;
    awaited->first = ready_at;
    awaited->count = 1;
}

/* The one that has waited longest for what the key holds, or NULL. Damage is for each of them to meet. */
static struct session *next_to_serve(struct executor *executor, const struct topic *topic) {
    struct entry entry;
    enum cold_policy before = gate_set_policy(executor->gate, COLD_IS_READ);
    enum status status = keyspace_peek(executor->keys, db_of(topic), key_of(topic), &entry, NULL);
    gate_set_policy(executor->gate, before);
    if (status == STATUS_MISSING) return NULL;
    LIST_FOR_EACH (link, &topic->interests) {
        struct session *session = CONTAINER_OF(link, struct interest, topic_link)->session;
        if (status != STATUS_OK || session->blocked.awaited.type == entry.type) return session;
    }
    return NULL;
}

/* The topic may be freed, unless the request is left blocked. */
static enum rerun serve(struct session *session, const struct topic *topic) {
    struct blocked_request *blocked = &session->blocked;
    blocked->ready_at = blocked->awaited.first;
    while (!slice_equals(blocked->argv[blocked->ready_at], key_of(topic))) blocked->ready_at++;
    struct call call = call_for(session, session->last_command, blocked->argv, blocked->argc);
    enum rerun outcome = dispatch_again(&call, blocked->bytes);
    blocked->ready_at = 0;
    return outcome;
}

/* Each step ends a wait, or takes a key off the list. */
static void serve_first_ready(struct executor *executor, struct list *postponed) {
    struct topic *topic = CONTAINER_OF(executor->blocking.ready.next, struct topic, ready_link);
    struct session *session = next_to_serve(executor, topic);
    if (session && !connection_is_attended(session->connection)) {
        wait_end(session);
        session_quit(session);
        return;
    }
    enum rerun outcome = session ? serve(session, topic) : RERUN_FOUND_NOTHING;
    if (outcome == RERUN_ANSWERED) return;
    list_remove(&topic->ready_link);
    if (outcome == RERUN_POSTPONED) list_append(postponed, &topic->ready_link);
}

NEVER_INLINE void blocking_serve(struct executor *executor) {
    struct blocking *blocking = &executor->blocking;
    if (executor->state != EXECUTOR_SERVING) return; /* a script is half run */
    struct list postponed;
    list_init(&postponed);
    while (blocking_has_ready_keys(blocking)) {
        serve_first_ready(executor, &postponed);
        executor_deliver_pushes(executor);
    }
    list_move(&blocking->ready, &postponed);
    executor_restart_clock(executor);
}
