#include "server/execute/interests.h"

#include <assert.h>
#include <stdlib.h>

struct pair {
    uintptr_t holder, topic, db;
};

static struct slice pair_name(const struct pair *pair) {
    return (struct slice){(const char *)pair, sizeof *pair};
}

/* What an interest would cost if it had its topic to itself. */
static size_t cost_of(struct slice name) {
    return sizeof(struct interest) + sizeof(struct topic) + sizeof(struct pair) + 2 * name.length + 64;
}

void interest_holder_init(struct interest_holder *holder) {
    *holder = (struct interest_holder){0};
    list_init(&holder->interests);
}

void interests_init(struct interests *all, struct random *random) {
    *all = (struct interests){0};
    name_map_init(&all->by_name, random);
    name_map_init(&all->by_pair, random);
    list_init(&all->topics);
}

void interests_deinit(struct interests *all) {
    assert(all->topic_count == 0);
    name_map_deinit(&all->by_name);
    name_map_deinit(&all->by_pair);
}

struct interest *interests_find(const struct interests *all, const struct interest_holder *holder,
                                struct slice name, unsigned db) {
    struct pair pair = {(uintptr_t)holder, (uintptr_t)interests_topic(all, name), db};
    return name_map_get(&all->by_pair, pair_name(&pair));
}

static struct topic *open_topic(struct interests *all, struct slice name) {
    struct topic *topic = interests_topic(all, name);
    if (topic) return topic;
    topic = malloc(sizeof *topic + name.length);
    if (!topic || !name_map_put(&all->by_name, name, topic)) {
        free(topic);
        return NULL;
    }
    *topic = (struct topic){.name = {(const char *)(topic + 1), name.length}};
    store_bytes((char *)(topic + 1), name.data, name.length);
    list_init(&topic->interests);
    list_init(&topic->ready_link);
    list_append(&all->topics, &topic->link);
    all->topic_count++;
    return topic;
}

static void close_topic_if_unused(struct interests *all, struct topic *topic) {
    if (topic->interest_count > 0) return;
    name_map_remove(&all->by_name, topic->name);
    list_remove(&topic->link);
    list_remove(&topic->ready_link);
    all->topic_count--;
    free(topic);
}

struct interest *interests_add(struct interests *all, struct interest_holder *holder, struct session *session,
                               struct slice name, unsigned db) {
    struct interest *interest = interests_find(all, holder, name, db);
    if (interest) return interest;
    struct topic *topic = open_topic(all, name);
    if (!topic) return NULL;
    struct pair pair = {(uintptr_t)holder, (uintptr_t)topic, db};
    interest = malloc(sizeof *interest);
    if (!interest || !name_map_put(&all->by_pair, pair_name(&pair), interest)) {
        free(interest);
        close_topic_if_unused(all, topic);
        return NULL;
    }
    *interest = (struct interest){.topic = topic, .session = session, .db = db};
    list_append(&topic->interests, &interest->topic_link);
    list_append(&holder->interests, &interest->holder_link);
    topic->interest_count++;
    holder->count++;
    holder->bytes += cost_of(name);
    return interest;
}

void interests_remove(struct interests *all, struct interest_holder *holder, struct interest *interest) {
    struct topic *topic = interest->topic;
    struct pair pair = {(uintptr_t)holder, (uintptr_t)topic, interest->db};
    name_map_remove(&all->by_pair, pair_name(&pair));
    list_remove(&interest->topic_link);
    list_remove(&interest->holder_link);
    free(interest);
    holder->count--;
    holder->bytes -= cost_of(topic->name);
    topic->interest_count--;
    close_topic_if_unused(all, topic);
}

void interests_clear(struct interests *all, struct interest_holder *holder) {
    LIST_FOR_EACH (link, &holder->interests)
        interests_remove(all, holder, CONTAINER_OF(link, struct interest, holder_link));
}
