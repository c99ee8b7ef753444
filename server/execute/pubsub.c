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

bool pubsub_has_any(const struct session *session) {
    return pubsub_count(session, BY_CHANNEL) + pubsub_count(session, BY_SHARD_CHANNEL) > 0;
}

size_t pubsub_count(const struct session *session, enum subscription_kind kind) {
    const struct interest_holder *held = session->subscriptions;
    return kind == BY_SHARD_CHANNEL ? held[kind].count : held[BY_CHANNEL].count + held[BY_PATTERN].count;
}

struct reply *pubsub_begin_confirmation(struct session *session, size_t bytes) {
    struct reply *out = muting_mode(session) == MUTE_NOTHING ? NULL : push_begin(session, bytes);
    return out ? out : session->reply;
}

bool pubsub_oldest(const struct session *session, enum subscription_kind kind, struct slice *name) {
    const struct interest_holder *held = &session->subscriptions[kind];
    if (held->count == 0) return false;
    *name = CONTAINER_OF(held->interests.next, struct interest, holder_link)->topic->name;
    return true;
}

struct publication {
    enum subscription_kind kind;
    struct slice channel, message;
    bool settles_at_once;
};

static void write_message(struct reply *out, const struct topic *topic, enum subscription_kind kind,
                          const struct publication *publication) {
    static const char *const names[] = {
        [BY_CHANNEL] = "message", [BY_PATTERN] = "pmessage", [BY_SHARD_CHANNEL] = "smessage"};
    reply_push(out, kind == BY_PATTERN ? 4 : 3);
    reply_text(out, names[kind]);
    if (kind == BY_PATTERN) reply_bulk(out, topic->name);
    reply_bulk(out, publication->channel);
    reply_bulk(out, publication->message);
}

static size_t deliver(const struct topic *topic, enum subscription_kind kind,
                      const struct publication *publication) {
    size_t reached = 0,
           bytes = topic->name.length + publication->channel.length + publication->message.length;
    LIST_FOR_EACH (link, &topic->interests) {
        struct session *subscriber = CONTAINER_OF(link, struct interest, topic_link)->session;
        struct reply *out = push_begin(subscriber, bytes);
        if (!out) continue;
        write_message(out, topic, kind, publication);
        if (publication->settles_at_once) pushes_settle_one(subscriber);
        reached++;
    }
    return reached;
}

static size_t deliver_to_all(struct executor *executor, const struct publication *publication) {
    const struct topic *named =
        interests_topic(&executor->subscriptions[publication->kind], publication->channel);
    size_t reached = named ? deliver(named, publication->kind, publication) : 0;
    if (publication->kind == BY_SHARD_CHANNEL) return reached;
    LIST_FOR_EACH (link, &executor->subscriptions[BY_PATTERN].topics) {
        const struct topic *pattern = CONTAINER_OF(link, struct topic, link);
        if (glob_matches(pattern->name, publication->channel))
            reached += deliver(pattern, BY_PATTERN, publication);
    }
    return reached;
}

size_t pubsub_publish(struct executor *executor, enum subscription_kind kind, struct slice channel,
                      struct slice message) {
    if (!standing_is_replica(executor->standing))
        replication_relay(executor->replication,
                          &(struct published){channel, message, kind == BY_SHARD_CHANNEL});
    /* Unless it is nested, no reply has begun. So as in Redis, a publisher hears itself before its reply. */
    return deliver_to_all(executor,
                          &(struct publication){kind, channel, message, executor->nested_calls == 0});
}

void pubsub_announce(struct executor *executor, struct slice channel, struct slice message) {
    deliver_to_all(executor, &(struct publication){BY_CHANNEL, channel, message, .settles_at_once = false});
}

bool pubsub_has_audience(const struct executor *executor) {
    return pubsub_count_names(executor, BY_CHANNEL) + pubsub_count_names(executor, BY_PATTERN) > 0;
}

size_t pubsub_count_names(const struct executor *executor, enum subscription_kind kind) {
    return executor->subscriptions[kind].topic_count;
}

void pubsub_visit_names(const struct executor *executor, enum subscription_kind kind,
                        void (*visit)(void *context, struct slice name), void *context) {
    LIST_FOR_EACH (link, &executor->subscriptions[kind].topics)
        visit(context, CONTAINER_OF(link, struct topic, link)->name);
}

size_t pubsub_count_subscribers(const struct executor *executor, enum subscription_kind kind,
                                struct slice name) {
    const struct topic *topic = interests_topic(&executor->subscriptions[kind], name);
    return topic ? topic->interest_count : 0;
}
