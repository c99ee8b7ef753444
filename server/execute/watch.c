#include "server/execute/watch.h"

#include "server/execute/internal.h"

static enum status look_for(struct executor *executor, unsigned db, struct slice key) {
    struct entry entry;
    /* This may be halfway through a change, which cannot wait. */
    enum cold_policy before = gate_set_policy(executor->gate, COLD_IS_READ);
    enum status status = keyspace_peek(executor->keys, db, key, &entry, NULL);
    gate_set_policy(executor->gate, before);
    return status;
}

bool watch_add(struct session *session, struct slice key) {
    struct executor *executor = session->executor;
    /* One that has expired goes now, unwatched. */
    bool exists = look_for(executor, session->db, key) == STATUS_OK;
    struct interest *watch = interests_add(&executor->watches, &session->watches, session, key, session->db);
    if (!watch) {
        session->watch_is_tripped = true;
        return false;
    }
    if (exists) watch->existed = true;
    session_update_terms(session);
    return true;
}

void watch_clear(struct session *session) {
    interests_clear(&session->executor->watches, &session->watches);
    session->watch_is_tripped = false;
    session_update_terms(session);
}

/* A key that has expired may still be in place, and so have tripped no one. */
bool watch_has_tripped(struct session *session) {
    LIST_FOR_EACH (link, &session->watches.interests) {
        const struct interest *watch = CONTAINER_OF(link, struct interest, holder_link);
        if (watch->existed && look_for(session->executor, watch->db, watch->topic->name) == STATUS_MISSING)
            return true;
    }
    return session->watch_is_tripped;
}

void watch_probe(struct session *session) {
    LIST_FOR_EACH (link, &session->watches.interests) {
        const struct interest *watch = CONTAINER_OF(link, struct interest, holder_link);
        if (watch->existed) keyspace_probe(session->executor->keys, watch->db, watch->topic->name, false);
    }
}

static void trip(struct topic *key, unsigned db) {
    LIST_FOR_EACH (link, &key->interests) {
        struct interest *watch = CONTAINER_OF(link, struct interest, topic_link);
        if (watch->db == db) watch->session->watch_is_tripped = true;
    }
}

static void trip_named(struct executor *executor, unsigned db, struct slice name) {
    struct topic *key = interests_topic(&executor->watches, name);
    if (key) trip(key, db);
}

/* A key that is absent before and after has not changed. */
static void trip_present(struct executor *executor, unsigned db, unsigned other_db) {
    LIST_FOR_EACH (link, &executor->watches.topics) {
        struct topic *key = CONTAINER_OF(link, struct topic, link);
        if (look_for(executor, db, key->name) == STATUS_MISSING &&
            look_for(executor, other_db, key->name) == STATUS_MISSING)
            continue;
        trip(key, db);
        trip(key, other_db);
    }
}

void watch_notice(struct executor *executor, const struct effect *effect) {
    switch (effect->kind) {
    case EFFECT_FLUSH: trip_present(executor, effect->db, effect->db); break;
    case EFFECT_SWAP: trip_present(executor, effect->db, effect->other_db); break;
    case EFFECT_COPY: trip_named(executor, effect->other_db, effect->entry.value); break;
    case EFFECT_RENAME:
        trip_named(executor, effect->db, effect->entry.key);
        trip_named(executor, effect->other_db, effect->entry.value);
        break;
    default: trip_named(executor, effect->db, effect->entry.key);
    }
}

void watch_trip(struct session *session) {
    session->watch_is_tripped = true;
}

void watch_trip_all(struct executor *executor) {
    LIST_FOR_EACH (link, &executor->sessions) {
        struct session *session = CONTAINER_OF(link, struct session, link);
        if (session->watches.count > 0) session->watch_is_tripped = true;
    }
}
