/* Channels and patterns. Nothing is stored: a message goes to whoever is subscribed at that moment. */
#include "common/glob.h"
#include "server/execute/call.h"

struct side {
    struct interests *all;
    struct interest_holder *held;
};

static struct side channels_of(struct call *call) {
    return (struct side){&call->server->channels, &call->client->channels};
}

static struct side patterns_of(struct call *call) {
    return (struct side){&call->server->patterns, &call->client->patterns};
}

/* A name of NULL is sent as null. */
static void confirm(struct call *call, struct slice name, size_t subscriptions) {
    reply_push(call->reply, 3);
    reply_text(call->reply, call->command->name);
    if (name.data)
        reply_bulk(call->reply, name);
    else
        reply_null(call->reply);
    reply_integer(call->reply, (int64_t)subscriptions);
}

static void subscribe(struct call *call, struct side side) {
    for (size_t i = 1; i < call->argc && !call->failed; i++) {
        if (interests_add(side.all, side.held, call->client, call->argv[i], 0))
            confirm(call, call->argv[i], client_subscriptions(call->client));
        else
            call_out_of_memory(call);
    }
}

static void leave(struct call *call, struct side side, struct slice name, struct interest *interest) {
    confirm(call, name, client_subscriptions(call->client) - (interest != NULL));
    if (interest) interests_remove(side.all, side.held, interest);
}

static void unsubscribe(struct call *call, struct side side) {
    for (size_t i = 1; i < call->argc; i++)
        leave(call, side, call->argv[i], interests_find(side.all, side.held, call->argv[i], 0));
    if (call->argc > 1) return;
    if (side.held->count == 0) leave(call, side, (struct slice){0}, NULL);
    LIST_FOR_EACH (link, &side.held->interests) {
        struct interest *interest = CONTAINER_OF(link, struct interest, holder_link);
        leave(call, side, interest->topic->name, interest);
    }
}

static void run_subscribe(struct call *call) {
    subscribe(call, channels_of(call));
}

static void run_psubscribe(struct call *call) {
    subscribe(call, patterns_of(call));
}

static void run_unsubscribe(struct call *call) {
    unsubscribe(call, channels_of(call));
}

static void run_punsubscribe(struct call *call) {
    unsubscribe(call, patterns_of(call));
}

/* Returns how many it reached. */
static int64_t deliver(struct call *call, const struct topic *topic, bool by_pattern) {
    int64_t reached = 0;
    LIST_FOR_EACH (link, &topic->interests) {
        struct client *client = CONTAINER_OF(link, struct interest, topic_link)->client;
        if (client->is_closing) continue;
        reply_push(&client->reply, by_pattern ? 4 : 3);
        reply_text(&client->reply, by_pattern ? "pmessage" : "message");
        if (by_pattern) reply_bulk(&client->reply, topic->name);
        reply_bulk(&client->reply, call->argv[1]);
        reply_bulk(&client->reply, call->argv[2]);
        client_after_push(client);
        reached++;
    }
    return reached;
}

static void run_publish(struct call *call) {
    const struct topic *channel = interests_topic(&call->server->channels, call->argv[1]);
    int64_t reached = channel ? deliver(call, channel, false) : 0;
    LIST_FOR_EACH (link, &call->server->patterns.topics) {
        const struct topic *pattern = CONTAINER_OF(link, struct topic, link);
        if (glob_matches(pattern->name, call->argv[1])) reached += deliver(call, pattern, true);
    }
    reply_integer(call->reply, reached);
}

static void run_channels(struct call *call) {
    if (call->argc > 3) {
        call_unknown_subcommand(call);
        return;
    }
    size_t mark = call_mark(call), count = 0;
    LIST_FOR_EACH (link, &call->server->channels.topics) {
        const struct topic *channel = CONTAINER_OF(link, struct topic, link);
        if (call->argc == 3 && !glob_matches(call->argv[2], channel->name)) continue;
        reply_bulk(call->reply, channel->name);
        count++;
    }
    reply_close_array(call->reply, mark, count);
}

static void run_numsub(struct call *call) {
    reply_array(call->reply, 2 * (call->argc - 2));
    for (size_t i = 2; i < call->argc; i++) {
        const struct topic *channel = interests_topic(&call->server->channels, call->argv[i]);
        reply_bulk(call->reply, call->argv[i]);
        reply_integer(call->reply, channel ? (int64_t)channel->interest_count : 0);
    }
}

static void run_numpat(struct call *call) {
    reply_integer(call->reply, (int64_t)call->server->patterns.topic_count);
}

static const struct command subcommands[] = {
    {"channels", -2, 0, NO_KEYS, run_channels, "[pattern]", "Returns the channels that have subscribers."},
    {"numsub", -2, 0, NO_KEYS, run_numsub, "[channel ...]", "Counts each channel's subscribers."},
    {"numpat", 2, 0, NO_KEYS, run_numpat, "", "Counts the patterns that have subscribers."},
    HELP_SUBCOMMAND,
    {0},
};

enum { LISTEN = COMMAND_NO_SCRIPT | COMMAND_WHILE_SUBSCRIBED };

const struct command pubsub_commands[] = {
    {"subscribe", -2, LISTEN, NO_KEYS, run_subscribe, "channel [channel ...]", "Listens to channels."},
    {"psubscribe", -2, LISTEN, NO_KEYS, run_psubscribe, "pattern [pattern ...]",
     "Listens to the channels that match."},
    {"unsubscribe", -1, LISTEN, NO_KEYS, run_unsubscribe, "[channel ...]", "Stops listening to channels."},
    {"punsubscribe", -1, LISTEN, NO_KEYS, run_punsubscribe, "[pattern ...]", "Stops listening to patterns."},
    {"publish", 3, COMMAND_FAST | COMMAND_PUBLISHES, NO_KEYS, run_publish, "channel message",
     "Sends a message to a channel's subscribers."},
    {"pubsub", -2, 0, NO_KEYS, NULL, "", "Reports on subscriptions.", subcommands},
    {0},
};
