/* Channels and patterns. Nothing is stored: a message goes to whoever is subscribed at that moment. */
#pragma once

#include "common/slice.h"

struct executor;
struct session;

enum subscription_kind { BY_CHANNEL, BY_PATTERN, SUBSCRIPTION_KINDS };

/* False when memory has run out. Subscribing twice, or leaving what it has not joined, changes nothing. */
bool pubsub_subscribe(struct session *session, enum subscription_kind kind, struct slice name);
void pubsub_unsubscribe(struct session *session, enum subscription_kind kind, struct slice name);
void pubsub_clear(struct session *session);

/* Of both kinds. */
size_t pubsub_count(const struct session *session);

/* The name of its oldest subscription, borrowed until it leaves that. False if it has none. */
bool pubsub_oldest(const struct session *session, enum subscription_kind kind, struct slice *name);

/* Returns how many subscriptions it reached here. A primary's replicas get it too. */
size_t pubsub_publish(struct executor *executor, struct slice channel, struct slice message);

/* The names that have subscribers. */
size_t pubsub_count_names(const struct executor *executor, enum subscription_kind kind);
void pubsub_visit_channels(const struct executor *executor,
                           void (*visit)(void *context, struct slice channel), void *context);
size_t pubsub_count_subscribers(const struct executor *executor, struct slice channel);
