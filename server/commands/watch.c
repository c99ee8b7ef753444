#include "server/commands/watch.h"

#include "server/net/client.h"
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

void watch_notice(struct server *server, const struct effect *effect) {
    if (effect->kind != EFFECT_FLUSH && effect->kind != EFFECT_SWAP) {
        struct topic *key = interests_topic(&server->watches, effect->entry.key);
        if (key) trip(key, effect->db);
        return;
    }
    /* A key that is absent before and after has not changed. */
    unsigned other_db = effect->kind == EFFECT_SWAP ? effect->other_db : effect->db;
    LIST_FOR_EACH (link, &server->watches.topics) {
        struct topic *key = CONTAINER_OF(link, struct topic, link);
        if (!may_exist(server, effect->db, key->name) && !may_exist(server, other_db, key->name)) continue;
        trip(key, effect->db);
        trip(key, other_db);
    }
}

void watch_trip_all(struct server *server) {
    LIST_FOR_EACH (link, &server->network.clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        client->transaction.watch_tripped |= client->watches.count > 0;
    }
}
