/* Which sessions care about which names, looked up from either side in constant time. One of these holds
 * the channels, one the patterns, one the watched keys, and one the keys that clients are blocked on. */
#pragma once

#include "server/execute/name_map.h"

struct session;

struct topic {
    struct list link;       /* among all topics */
    struct list interests;  /* never empty */
    struct list ready_link; /* for a key that clients are blocked on */
    size_t interest_count;
    struct slice name;
};

struct interest {
    struct list topic_link, holder_link;
    struct topic *topic;
    struct session *session;
    /* For a watched key. */
    unsigned db;
    bool existed;
};

/* One session's side. */
struct interest_holder {
    struct list interests;
    size_t count, bytes;
};

struct interests {
    struct name_map by_name, by_pair;
    struct list topics;
    size_t topic_count;
};

void interest_holder_init(struct interest_holder *holder);

void interests_init(struct interests *all, struct random *random);

/* Every holder has been cleared. */
void interests_deinit(struct interests *all);

static inline struct topic *interests_topic(const struct interests *all, struct slice name) {
    return name_map_get(&all->by_name, name);
}

struct interest *interests_find(const struct interests *all, const struct interest_holder *holder,
                                struct slice name, unsigned db);

/* Only returns the interest if it exists. NULL when memory has run out. */
struct interest *interests_add(struct interests *all, struct interest_holder *holder, struct session *session,
                               struct slice name, unsigned db);
void interests_remove(struct interests *all, struct interest_holder *holder, struct interest *interest);
void interests_clear(struct interests *all, struct interest_holder *holder);
