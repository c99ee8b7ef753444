#include "server/execute/key_events.h"

#include "server/execute/internal.h"

#define KEPT_CHANNEL_BYTES (4 * KIB)

static void publish_on(struct executor *executor, struct slice prefix, unsigned db, struct slice subject,
                       struct slice message) {
    struct buffer *channel = &executor->event_channel;
    char number[INT64_TEXT_MAX];
    buffer_append(channel, prefix);
    buffer_append(channel, (struct slice){number, (size_t)(format_int64(number, db) - number)});
    buffer_append(channel, SLICE("__:"));
    buffer_append(channel, subject);
    if (!channel->failed) pubsub_announce(executor, buffer_slice(channel), message);
    buffer_reset(channel, KEPT_CHANNEL_BYTES);
}

static NEVER_INLINE void publish(struct executor *executor, enum event_class class, const char *name,
                                 unsigned db, struct slice key) {
    int64_t wanted = executor->settings->notify_keyspace_events;
    if (!(wanted & class) || !pubsub_has_audience(executor)) return;
    if (wanted & EVENTS_BY_KEY) publish_on(executor, SLICE("__keyspace@"), db, key, slice_of(name));
    if (wanted & EVENTS_BY_NAME) publish_on(executor, SLICE("__keyevent@"), db, slice_of(name), key);
}

static void publish_transfer(struct executor *executor, const struct transfer *transfer,
                             bool removes_source) {
    bool is_move = transfer->db != transfer->to_db;
    const char *arrival = is_move ? "move_to" : "rename_to";
    if (removes_source)
        publish(executor, EVENTS_GENERIC, is_move ? "move_from" : "rename_from", transfer->db, transfer->key);
    publish(executor, EVENTS_GENERIC, removes_source ? arrival : "copy_to", transfer->to_db,
            transfer->to_key);
}

void call_announce(const struct call *call, enum event_class class, const char *name, struct slice key) {
    struct executor *executor = call->executor;
    if (UNLIKELY(executor->settings->notify_keyspace_events & class) && call->keys == executor->keys)
        publish(executor, class, name, call->db, key);
}

void call_announce_transfer(const struct call *call, const struct transfer *transfer, bool removes_source) {
    publish_transfer(call->executor, transfer, removes_source);
}

enum event_class event_class_of(enum value_type type) {
    static const enum event_class classes[VALUE_TYPES] = {[TYPE_STRING] = EVENTS_STRING,
                                                          [TYPE_HASH] = EVENTS_HASH,
                                                          [TYPE_SET] = EVENTS_SET,
                                                          [TYPE_ZSET] = EVENTS_ZSET,
                                                          [TYPE_LIST] = EVENTS_LIST};
    return classes[type];
}

/* A replica. It is not told which command made an effect, so it names the plainest one that could have. */

static const char *name_of_edit(const struct effect *effect) {
    static const char *const puts[VALUE_TYPES] = {
        [TYPE_HASH] = "hset", [TYPE_SET] = "sadd", [TYPE_ZSET] = "zadd"};
    static const char *const removals[VALUE_TYPES] = {
        [TYPE_HASH] = "hdel", [TYPE_SET] = "srem", [TYPE_ZSET] = "zrem", [TYPE_LIST] = "lrem"};
    enum value_type type = effect->entry.type;
    switch (effect->kind) {
    case EFFECT_PUT_MEMBERS: return puts[type];
    case EFFECT_PUSH_FRONT: return "lpush";
    case EFFECT_PUSH_BACK: return "rpush";
    case EFFECT_INSERT: return "linsert";
    case EFFECT_REPLACE: return "lset";
    case EFFECT_REMOVE_RANGE:
        if (type != TYPE_LIST) return removals[type];
        return effect->number == 0 ? "lpop" : "rpop";
    case EFFECT_KEEP_RANGE: return type == TYPE_LIST ? "ltrim" : removals[type];
    default: return removals[type];
    }
}

static void announce_replayed(struct executor *executor, const struct effect *effect) {
    struct slice key = effect->entry.key;
    unsigned db = effect->db;
    bool has_deadline = effect->entry.deadline != NO_DEADLINE;
    switch (effect->kind) {
    case EFFECT_PUT:
        publish(executor, EVENTS_STRING, "set", db, key);
        if (has_deadline) publish(executor, EVENTS_GENERIC, "expire", db, key);
        break;
    case EFFECT_PATCH: publish(executor, EVENTS_STRING, "setrange", db, key); break;
    case EFFECT_DELETE: publish(executor, EVENTS_GENERIC, "del", db, key); break;
    case EFFECT_DEADLINE:
        publish(executor, EVENTS_GENERIC, has_deadline ? "expire" : "persist", db, key);
        break;
    case EFFECT_RENAME:
    case EFFECT_COPY:
        publish_transfer(executor, &(struct transfer){db, effect->other_db, key, effect->entry.value},
                         effect->kind == EFFECT_RENAME);
        break;
    default:
        if (effect_is_edit(effect->kind))
            publish(executor, event_class_of(effect->entry.type), name_of_edit(effect), db, key);
    }
}

void key_events_notice(struct executor *executor, const struct effect *effect) {
    bool is_transfer = effect->kind == EFFECT_RENAME || effect->kind == EFFECT_COPY;
    unsigned db = is_transfer ? effect->other_db : effect->db;
    struct slice key = is_transfer ? effect->entry.value : effect->entry.key;
    enum circumstance circumstance = effect->circumstance;
    if (effect->kind == EFFECT_EXPIRED || circumstance == KEY_REPLACES_EXPIRED)
        publish(executor, EVENTS_EXPIRED, "expired", db, key);
    if (circumstance == KEY_IS_EVICTED) publish(executor, EVENTS_EVICTED, "evicted", db, key);
    if (circumstance == KEY_IS_NEW || circumstance == KEY_REPLACES_EXPIRED)
        publish(executor, EVENTS_NEW, "new", db, key);

    bool is_replayed = standing_is_replica(executor->standing) && executor->nested_calls == 0;
    if (is_replayed && circumstance != KEY_IS_RESTATED) announce_replayed(executor, effect);
}
