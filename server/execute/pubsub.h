/* Channels and patterns. Nothing is stored: a message goes to whoever is subscribed at that moment. */
#pragma once

#include "common/slice.h"

struct executor;
struct session;

enum subscription_kind { BY_CHANNEL, BY_PATTERN, BY_SHARD_CHANNEL, SUBSCRIPTION_KINDS };

/* False when memory has run out. Subscribing twice, or leaving what it has not joined, changes nothing. */
bool pubsub_subscribe(struct session *session, enum subscription_kind kind, struct slice name);
void pubsub_unsubscribe(struct session *session, enum subscription_kind kind, struct slice name);
void pubsub_clear(struct session *session);

bool pubsub_has_any(const struct session *session);

/* As a confirmation counts them: shard channels apart, and the other two kinds together. */
size_t pubsub_count(const struct session *session, enum subscription_kind kind);

/* Where a confirmation of about this many bytes goes. It is a push, and so is heard while replies are not. */
struct reply *pubsub_begin_confirmation(struct session *session, size_t bytes);

/* The name of its oldest subscription, borrowed until it leaves that. False if it has none. */
bool pubsub_oldest(const struct session *session, enum subscription_kind kind, struct slice *name);

/* For a channel of either kind. Returns how many subscriptions it reached here. A primary's replicas get it
 * too. */
size_t pubsub_publish(struct executor *executor, enum subscription_kind kind, struct slice channel,
                      struct slice message);

/* For a message of this server's own. It closes no client, and so may come in the middle of a change. */
void pubsub_announce(struct executor *executor, struct slice channel, struct slice message);
bool pubsub_has_audience(const struct executor *executor);

/* The names that have subscribers. */
size_t pubsub_count_names(const struct executor *executor, enum subscription_kind kind);
void pubsub_visit_names(const struct executor *executor, enum subscription_kind kind,
                        void (*visit)(void *context, struct slice name), void *context);
size_t pubsub_count_subscribers(const struct executor *executor, enum subscription_kind kind,
                                struct slice name);
