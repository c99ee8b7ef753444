/* Subscribing and publishing. */
#include "server/execute/pubsub.h"
#include "common/glob.h"
#include "server/commands/families.h"
#include "server/execute/call.h"

/* A name of NULL is sent as null. */
static void confirm(struct call *call, struct slice name, size_t subscriptions) {
    struct reply *out = pubsub_begin_confirmation(call->session, name.length);
    reply_push(out, 3);
    reply_text(out, call->command->name);
    if (name.data)
        reply_bulk(out, name);
    else
        reply_null(out);
    reply_integer(out, (int64_t)subscriptions);
}

static void subscribe(struct call *call, enum subscription_kind kind) {
    for (size_t i = 1; i < call->argc && !call->failed; i++) {
        if (pubsub_subscribe(call->session, kind, call->argv[i]))
            confirm(call, call->argv[i], pubsub_count(call->session, kind));
        else
            call_out_of_memory(call);
    }
}

static void unsubscribe_from_all(struct call *call, enum subscription_kind kind) {
    struct slice name;
    if (!pubsub_oldest(call->session, kind, &name))
        confirm(call, (struct slice){0}, pubsub_count(call->session, kind));
    while (pubsub_oldest(call->session, kind, &name)) {
        /* First, since the name goes with the subscription. */
        confirm(call, name, pubsub_count(call->session, kind) - 1);
        pubsub_unsubscribe(call->session, kind, name);
    }
}

static void unsubscribe(struct call *call, enum subscription_kind kind) {
    if (call->argc == 1) unsubscribe_from_all(call, kind);
    for (size_t i = 1; i < call->argc; i++) {
        pubsub_unsubscribe(call->session, kind, call->argv[i]);
        confirm(call, call->argv[i], pubsub_count(call->session, kind));
    }
}

static void run_subscribe(struct call *call) {
    subscribe(call, BY_CHANNEL);
}

static void run_psubscribe(struct call *call) {
    subscribe(call, BY_PATTERN);
}

static void run_unsubscribe(struct call *call) {
    unsubscribe(call, BY_CHANNEL);
}

static void run_punsubscribe(struct call *call) {
    unsubscribe(call, BY_PATTERN);
}

static void run_ssubscribe(struct call *call) {
    if (call->is_nested)
        call_error(call, "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client");
    else
        subscribe(call, BY_SHARD_CHANNEL);
}

static void run_sunsubscribe(struct call *call) {
    unsubscribe(call, BY_SHARD_CHANNEL);
}

static void publish(struct call *call, enum subscription_kind kind) {
    reply_integer(call->reply, (int64_t)pubsub_publish(call->executor, kind, call->argv[1], call->argv[2]));
}

static void run_publish(struct call *call) {
    publish(call, BY_CHANNEL);
}

static void run_spublish(struct call *call) {
    publish(call, BY_SHARD_CHANNEL);
}

struct listing {
    struct call *call;
    size_t count;
};

static void list_if_wanted(void *context, struct slice channel) {
    struct listing *listing = context;
    struct call *call = listing->call;
    if (call->argc == 3 && !glob_matches(call->argv[2], channel)) return;
    reply_bulk(call->reply, channel);
    listing->count++;
}

static void list_channels(struct call *call, enum subscription_kind kind) {
    if (call->argc > 3) {
        call_unknown_subcommand(call);
        return;
    }
    struct listing listing = {call, 0};
    size_t mark = call_mark(call);
    pubsub_visit_names(call->executor, kind, list_if_wanted, &listing);
    reply_close_array(call->reply, mark, listing.count);
}

static void run_channels(struct call *call) {
    list_channels(call, BY_CHANNEL);
}

static void run_shardchannels(struct call *call) {
    list_channels(call, BY_SHARD_CHANNEL);
}

static void count_subscribers(struct call *call, enum subscription_kind kind) {
    reply_array(call->reply, 2 * (call->argc - 2));
    for (size_t i = 2; i < call->argc; i++) {
        reply_bulk(call->reply, call->argv[i]);
        reply_integer(call->reply, (int64_t)pubsub_count_subscribers(call->executor, kind, call->argv[i]));
    }
}

static void run_numsub(struct call *call) {
    count_subscribers(call, BY_CHANNEL);
}

static void run_shardnumsub(struct call *call) {
    count_subscribers(call, BY_SHARD_CHANNEL);
}

static void run_numpat(struct call *call) {
    reply_integer(call->reply, (int64_t)pubsub_count_names(call->executor, BY_PATTERN));
}

static const struct command subcommands[] = {
    {"channels", -2, 0, NO_KEYS, run_channels, "[pattern]", "Returns the channels that have subscribers."},
    {"numsub", -2, 0, NO_KEYS, run_numsub, "[channel ...]", "Counts each channel's subscribers."},
    {"numpat", 2, 0, NO_KEYS, run_numpat, "", "Counts the patterns that have subscribers."},
    {"shardchannels", -2, 0, NO_KEYS, run_shardchannels, "[pattern]",
     "Returns the shard channels that have subscribers."},
    {"shardnumsub", -2, 0, NO_KEYS, run_shardnumsub, "[channel ...]",
     "Counts each shard channel's subscribers."},
    HELP_SUBCOMMAND,
    {0},
};

enum { LISTEN = COMMAND_NO_SCRIPT | COMMAND_WHILE_SUBSCRIBED };

const struct command pubsub_commands[] = {
    {"subscribe", -2, LISTEN | COMMAND_JOINS_CHANNELS, NO_KEYS, run_subscribe, "channel [channel ...]",
     "Listens to channels."},
    {"psubscribe", -2, LISTEN | COMMAND_JOINS_PATTERNS, NO_KEYS, run_psubscribe, "pattern [pattern ...]",
     "Listens to the channels that match."},
    {"unsubscribe", -1, LISTEN, NO_KEYS, run_unsubscribe, "[channel ...]", "Stops listening to channels."},
    {"punsubscribe", -1, LISTEN, NO_KEYS, run_punsubscribe, "[pattern ...]", "Stops listening to patterns."},
    {"publish", 3, COMMAND_FAST | COMMAND_PUBLISHES, NO_KEYS, run_publish, "channel message",
     "Sends a message to a channel's subscribers."},
    {"ssubscribe", -2, LISTEN | COMMAND_JOINS_CHANNELS, NO_KEYS, run_ssubscribe, "channel [channel ...]",
     "Listens to shard channels."},
    {"sunsubscribe", -1, LISTEN, NO_KEYS, run_sunsubscribe, "[channel ...]",
     "Stops listening to shard channels."},
    {"spublish", 3, COMMAND_FAST | COMMAND_PUBLISHES, NO_KEYS, run_spublish, "channel message",
     "Sends a message to a shard channel's subscribers."},
    {"pubsub", -2, 0, NO_KEYS, NULL, "", "Reports on subscriptions.", subcommands},
    {0},
};
