#include "server/execute/watch.h"

#include "server/net/connection.h"
#include "server/server.h"

static void trip(struct topic *key, unsigned db) {
    LIST_FOR_EACH (link, &key->interests) {
        struct interest *watch = CONTAINER_OF(link, struct interest, topic_link);
        watch->client->transaction.watch_tripped |= watch->db == db;
    }
}

static bool may_exist(struct server *server, unsigned db, struct slice key) {
    struct entry entry;
    return keyspace_peek(server->keys, db, key, &entry, NULL) != STATUS_MISSING;
}

static void trip_named(struct server *server, unsigned db, struct slice name) {
    struct topic *key = interests_topic(&server->watches, name);
    if (key) trip(key, db);
}

/* A key that is absent before and after has not changed. */
static void trip_present(struct server *server, unsigned db, unsigned other_db) {
    LIST_FOR_EACH (link, &server->watches.topics) {
        struct topic *key = CONTAINER_OF(link, struct topic, link);
        if (!may_exist(server, db, key->name) && !may_exist(server, other_db, key->name)) continue;
        trip(key, db);
        trip(key, other_db);
    }
}

void watch_notice(struct server *server, const struct effect *effect) {
    switch (effect->kind) {
    case EFFECT_FLUSH: trip_present(server, effect->db, effect->db); break;
    case EFFECT_SWAP: trip_present(server, effect->db, effect->other_db); break;
    case EFFECT_COPY: trip_named(server, effect->other_db, effect->entry.value); break;
    case EFFECT_RENAME:
        trip_named(server, effect->db, effect->entry.key);
        trip_named(server, effect->other_db, effect->entry.value);
        break;
    default: trip_named(server, effect->db, effect->entry.key);
    }
}

void watch_trip_all(struct server *server) {
    LIST_FOR_EACH (link, &server->network.clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        client->transaction.watch_tripped |= client->watches.count > 0;
    }
}
