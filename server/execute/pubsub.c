#include "common/glob.h"
#include "server/execute/internal.h"

bool pubsub_subscribe(struct session *session, enum subscription_kind kind, struct slice name) {
    if (!interests_add(&session->executor->subscriptions[kind], &session->subscriptions[kind], session, name,
                       0))
        return false;
    session_update_terms(session);
    return true;
}

void pubsub_unsubscribe(struct session *session, enum subscription_kind kind, struct slice name) {
    struct interests *all = &session->executor->subscriptions[kind];
    struct interest *interest = interests_find(all, &session->subscriptions[kind], name, 0);
    if (!interest) return;
    interests_remove(all, &session->subscriptions[kind], interest);
    session_update_terms(session);
}

void pubsub_clear(struct session *session) {
    for (size_t kind = 0; kind < SUBSCRIPTION_KINDS; kind++)
        interests_clear(&session->executor->subscriptions[kind], &session->subscriptions[kind]);
    session_update_terms(session);
}

size_t pubsub_count(const struct session *session) {
    return session->subscriptions[BY_CHANNEL].count + session->subscriptions[BY_PATTERN].count;
}

bool pubsub_oldest(const struct session *session, enum subscription_kind kind, struct slice *name) {
    const struct interest_holder *held = &session->subscriptions[kind];
    if (held->count == 0) return false;
    *name = CONTAINER_OF(held->interests.next, struct interest, holder_link)->topic->name;
    return true;
}

static size_t deliver(const struct topic *topic, enum subscription_kind kind, struct slice channel,
                      struct slice message) {
    size_t reached = 0;
    LIST_FOR_EACH (link, &topic->interests) {
        struct session *subscriber = CONTAINER_OF(link, struct interest, topic_link)->session;
        struct reply *reply = subscriber->reply;
        if (connection_is_closing(subscriber->connection)) continue;
        if (kind == BY_PATTERN) {
            reply_push(reply, 4);
            reply_text(reply, "pmessage");
            reply_bulk(reply, topic->name);
        } else {
            reply_push(reply, 3);
            reply_text(reply, "message");
        }
        reply_bulk(reply, channel);
        reply_bulk(reply, message);
        connection_push(subscriber->connection);
        reached++;
    }
    return reached;
}

size_t pubsub_publish(struct executor *executor, struct slice channel, struct slice message) {
    const struct topic *named = interests_topic(&executor->subscriptions[BY_CHANNEL], channel);
    if (!standing_is_replica(executor->standing)) replication_relay(executor->replication, channel, message);
    size_t reached = named ? deliver(named, BY_CHANNEL, channel, message) : 0;
    LIST_FOR_EACH (link, &executor->subscriptions[BY_PATTERN].topics) {
        const struct topic *pattern = CONTAINER_OF(link, struct topic, link);
        if (glob_matches(pattern->name, channel)) reached += deliver(pattern, BY_PATTERN, channel, message);
    }
    return reached;
}

size_t pubsub_count_names(const struct executor *executor, enum subscription_kind kind) {
    return executor->subscriptions[kind].topic_count;
}

void pubsub_visit_channels(const struct executor *executor,
                           void (*visit)(void *context, struct slice channel), void *context) {
    LIST_FOR_EACH (link, &executor->subscriptions[BY_CHANNEL].topics)
        visit(context, CONTAINER_OF(link, struct topic, link)->name);
}

size_t pubsub_count_subscribers(const struct executor *executor, struct slice channel) {
    const struct topic *topic = interests_topic(&executor->subscriptions[BY_CHANNEL], channel);
    return topic ? topic->interest_count : 0;
}
