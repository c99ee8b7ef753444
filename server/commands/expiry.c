#include "server/commands/expiry.h"

#include "server/commands/families.h"

const struct time_form in_seconds = {1000, false}, in_milliseconds = {1, false}, at_second = {1000, true},
                       at_millisecond = {1, true};

bool call_parse_deadline(struct call *call, struct slice text, const struct time_form *form,
                         bool must_be_positive, int64_t *deadline) {
    int64_t time;
    if (!call_parse_integer(call, text, &time)) return false;
    int64_t from_ms = form->is_absolute ? 0 : call->keys->clock_ms, ms;
    bool overflows =
        __builtin_mul_overflow(time, form->unit_ms, &ms) || __builtin_add_overflow(from_ms, ms, deadline);
    if (!overflows && (time > 0 || !must_be_positive)) return true;
    call_error(call, "ERR invalid expire time in '%s' command", call->command->name);
    return false;
}

enum status delete_and_announce(struct call *call, struct slice key) {
    enum status status = keyspace_delete(call->keys, call->db, key);
    if (status == STATUS_OK) call_announce(call, EVENTS_GENERIC, "del", key);
    return status;
}

static enum status change_deadline(struct call *call, struct slice key, int64_t deadline) {
    enum status status = keyspace_set_deadline(call->keys, call->db, key, deadline);
    if (status == STATUS_OK)
        call_announce(call, EVENTS_GENERIC, deadline == NO_DEADLINE ? "persist" : "expire", key);
    return status;
}

enum status expire_at(struct call *call, struct slice key, int64_t deadline) {
    return deadline <= call->keys->now_ms ? delete_and_announce(call, key)
                                          : change_deadline(call, key, deadline);
}

enum status expire_never(struct call *call, struct slice key) {
    return change_deadline(call, key, NO_DEADLINE);
}

enum condition { IF_NONE = 1 << 0, IF_ANY = 1 << 1, IF_LATER = 1 << 2, IF_SOONER = 1 << 3 };

/* 0 if there is none of that name. */
static unsigned condition_named(struct slice word) {
    if (slice_is(word, "nx")) return IF_NONE;
    if (slice_is(word, "xx")) return IF_ANY;
    if (slice_is(word, "gt")) return IF_LATER;
    return slice_is(word, "lt") ? IF_SOONER : 0;
}

static bool parse_conditions(struct call *call, unsigned *conditions) {
    *conditions = 0;
    for (size_t i = 3; i < call->argc; i++) {
        struct slice word = call->argv[i];
        unsigned condition = condition_named(word);
        if (!condition) {
            call_error(call, "ERR Unsupported option %.*s", SLICE_ARGS(word, 512));
            return false;
        }
        *conditions |= condition;
    }
    if ((*conditions & IF_NONE) && *conditions != IF_NONE)
        call_error(call, "ERR NX and XX, GT or LT options at the same time are not compatible");
    else if ((*conditions & IF_LATER) && (*conditions & IF_SOONER))
        call_error(call, "ERR GT and LT options at the same time are not compatible");
    return !call->failed;
}

/* No deadline counts as the latest possible one. */
static bool conditions_hold(unsigned conditions, int64_t old, int64_t new) {
    if (old == NO_DEADLINE) return !(conditions & (IF_ANY | IF_LATER));
    if (conditions & IF_NONE) return false;
    if (conditions & IF_LATER) return new > old;
    if (conditions & IF_SOONER) return new < old;
    return true;
}

static void expire(struct call *call, const struct time_form *form) {
    unsigned conditions;
    int64_t deadline;
    struct entry entry;
    if (!parse_conditions(call, &conditions) ||
        !call_parse_deadline(call, call->argv[2], form, false, &deadline) ||
        !call_peek(call, call->argv[1], &entry))
        return;
    bool applies = entry_exists(&entry) && conditions_hold(conditions, entry.deadline, deadline);
    if (!applies || call_check(call, expire_at(call, call->argv[1], deadline)))
        reply_integer(call->reply, applies);
}

static void report_deadline(struct call *call, const struct time_form *form) {
    struct entry entry;
    if (!call_read_peek(call, call->argv[1], &entry)) return;
    if (entry.deadline == NO_DEADLINE) {
        reply_integer(call->reply, entry_exists(&entry) ? -1 : -2);
        return;
    }
    int64_t ms = entry.deadline - (form->is_absolute ? 0 : call->keys->now_ms);
    int64_t rounded = ms / form->unit_ms;
    if (2 * (ms % form->unit_ms) >= form->unit_ms) rounded++; /* adding half first could overflow */
    reply_integer(call->reply, rounded);
}

static void run_persist(struct call *call) {
    struct entry entry;
    if (!call_peek(call, call->argv[1], &entry)) return;
    bool applies = entry.deadline != NO_DEADLINE;
    if (!applies || call_check(call, expire_never(call, call->argv[1]))) reply_integer(call->reply, applies);
}

static void run_expire(struct call *call) {
    expire(call, &in_seconds);
}

static void run_pexpire(struct call *call) {
    expire(call, &in_milliseconds);
}

static void run_expireat(struct call *call) {
    expire(call, &at_second);
}

static void run_pexpireat(struct call *call) {
    expire(call, &at_millisecond);
}

static void run_ttl(struct call *call) {
    report_deadline(call, &in_seconds);
}

static void run_pttl(struct call *call) {
    report_deadline(call, &in_milliseconds);
}

static void run_expiretime(struct call *call) {
    report_deadline(call, &at_second);
}

static void run_pexpiretime(struct call *call) {
    report_deadline(call, &at_millisecond);
}

enum { READ = COMMAND_READS | COMMAND_FAST | COMMAND_IGNORES_VALUES, CHANGE = COMMAND_WRITES | COMMAND_FAST };

const struct command expiry_commands[] = {
    {"expire", -3, CHANGE, ONE_KEY, run_expire, "key seconds [NX|XX|GT|LT]",
     "Gives a key some seconds to live."},
    {"pexpire", -3, CHANGE, ONE_KEY, run_pexpire, "key milliseconds [NX|XX|GT|LT]",
     "Gives a key some milliseconds to live."},
    {"expireat", -3, CHANGE, ONE_KEY, run_expireat, "key unix-seconds [NX|XX|GT|LT]",
     "Sets a key's deadline in seconds."},
    {"pexpireat", -3, CHANGE, ONE_KEY, run_pexpireat, "key unix-milliseconds [NX|XX|GT|LT]",
     "Sets a key's deadline in milliseconds."},
    {"persist", 2, CHANGE, ONE_KEY, run_persist, "key", "Removes a key's deadline."},
    {"ttl", 2, READ, ONE_KEY, run_ttl, "key", "Returns the seconds that a key has left."},
    {"pttl", 2, READ, ONE_KEY, run_pttl, "key", "Returns the milliseconds that a key has left."},
    {"expiretime", 2, READ, ONE_KEY, run_expiretime, "key", "Returns a key's deadline in seconds."},
    {"pexpiretime", 2, READ, ONE_KEY, run_pexpiretime, "key", "Returns a key's deadline in milliseconds."},
    {0},
};
