/* Setting and getting values, whole or in part. */
#include "server/commands/expiry.h"
#include "server/commands/families.h"
#include "server/commands/parts.h"
#include "server/execute/cold.h"

enum set_flag {
    IF_ABSENT = 1 << 0,
    IF_PRESENT = 1 << 1,
    RETURN_OLD = 1 << 2,
    KEEP_DEADLINE = 1 << 3,
    DROP_DEADLINE = 1 << 4,
};

/* The options of SET and GETEX. */
struct options {
    unsigned flags;
    const struct time_form *form; /* NULL if no time was given */
    struct slice time;
};

/* 0 if there is none of that name. */
static unsigned flag_named(struct slice word, bool for_set) {
    if (!for_set) return slice_is(word, "persist") ? DROP_DEADLINE : 0;
    if (slice_is(word, "nx")) return IF_ABSENT;
    if (slice_is(word, "xx")) return IF_PRESENT;
    if (slice_is(word, "get")) return RETURN_OLD;
    return slice_is(word, "keepttl") ? KEEP_DEADLINE : 0;
}

static const struct time_form *time_form_named(struct slice word) {
    if (slice_is(word, "ex")) return &in_seconds;
    if (slice_is(word, "px")) return &in_milliseconds;
    if (slice_is(word, "exat")) return &at_second;
    return slice_is(word, "pxat") ? &at_millisecond : NULL;
}

/* As in Redis, an option may be repeated, and the last time that is given counts. */
static bool collect_options(const struct call *call, size_t at, bool for_set, struct options *options) {
    for (; at < call->argc; at++) {
        const struct time_form *form = time_form_named(call->argv[at]);
        if (form) {
            if (at + 1 == call->argc || (options->form && options->form != form)) return false;
            options->form = form;
            options->time = call->argv[++at];
        } else {
            unsigned flag = flag_named(call->argv[at], for_set);
            if (!flag) return false;
            options->flags |= flag;
        }
    }
    return true;
}

static bool options_conflict(const struct options *options) {
    if ((options->flags & IF_ABSENT) && (options->flags & IF_PRESENT)) return true;
    return options->form && (options->flags & (KEEP_DEADLINE | DROP_DEADLINE));
}

static bool parse_options(struct call *call, size_t at, bool for_set, struct options *options) {
    *options = (struct options){0};
    if (collect_options(call, at, for_set, options) && !options_conflict(options)) return true;
    call_error(call, SYNTAX_ERROR);
    return false;
}

enum set_result { SET_DONE, SET_SKIPPED, SET_REPLIED };

/* With RETURN_OLD, or on an error, it has replied. */
static enum set_result set(struct call *call, struct slice value, const struct options *options) {
    struct entry new = {call->argv[1], value, NO_DEADLINE}, old = {0};
    unsigned flags = options->flags;
    size_t mark = call_mark(call);
    if (options->form && !call_parse_deadline(call, options->time, options->form, true, &new.deadline))
        return SET_REPLIED;
    if (flags & RETURN_OLD) {
        if (!call_read(call, new.key, &old)) return SET_REPLIED;
        reply_entry(call->reply, &old);
        if (!call_reply_fits(call)) return SET_REPLIED;
    } else if (flags && !call_peek(call, new.key, &old)) {
        return SET_REPLIED;
    }
    bool skipped = flags & (entry_exists(&old) ? IF_ABSENT : IF_PRESENT);
    if (flags & KEEP_DEADLINE) new.deadline = old.deadline;
    if (!skipped && !call_check_from(call, mark, keyspace_put(call->keys, call->db, &new)))
        return SET_REPLIED;
    if (!skipped) call_announce(call, EVENTS_STRING, "set", new.key);
    if (!skipped && options->form) call_announce(call, EVENTS_GENERIC, "expire", new.key);
    if (flags & RETURN_OLD) return SET_REPLIED;
    return skipped ? SET_SKIPPED : SET_DONE;
}

static void set_and_reply(struct call *call, struct slice value, const struct options *options) {
    enum set_result result = set(call, value, options);
    if (result == SET_DONE) reply_ok(call->reply);
    if (result == SET_SKIPPED) reply_null(call->reply);
}

static NEVER_INLINE void set_with_options(struct call *call) {
    struct options options;
    if (parse_options(call, 3, true, &options)) set_and_reply(call, call->argv[2], &options);
}

static void run_set(struct call *call) {
    if (UNLIKELY(call->argc > 3)) {
        set_with_options(call);
    } else if (call_put(call, call->argv[1], call->argv[2], NO_DEADLINE)) {
        call_announce(call, EVENTS_STRING, "set", call->argv[1]);
        reply_ok(call->reply);
    }
}

static void probe_set(struct call *call) {
    struct options options = {0};
    if (collect_options(call, 3, true, &options)) call_probe_keys(call, options.flags & RETURN_OLD);
}

static enum key_use find_use_of_set(const struct slice *argv, size_t argc) {
    for (size_t at = 3; at < argc; at++)
        if (slice_is(argv[at], "get")) return TAKES_FROM_KEYS;
    return USES_KEYS_AS_FLAGGED;
}

static void run_setnx(struct call *call) {
    enum set_result result = set(call, call->argv[2], &(struct options){.flags = IF_ABSENT});
    if (result != SET_REPLIED) reply_integer(call->reply, result == SET_DONE);
}

static void run_setex(struct call *call) {
    set_and_reply(call, call->argv[3], &(struct options){.form = &in_seconds, .time = call->argv[2]});
}

static void run_psetex(struct call *call) {
    set_and_reply(call, call->argv[3], &(struct options){.form = &in_milliseconds, .time = call->argv[2]});
}

static void run_getset(struct call *call) {
    set(call, call->argv[2], &(struct options){.flags = RETURN_OLD});
}

static void run_get(struct call *call) {
    struct entry entry;
    if (!call_read(call, call->argv[1], &entry)) return;
    if (entry_exists(&entry))
        call_reply_value(call, entry.value);
    else
        reply_null(call->reply);
}

static void run_getdel(struct call *call) {
    struct entry entry;
    size_t mark = call_mark(call);
    if (!call_read(call, call->argv[1], &entry)) return;
    reply_entry(call->reply, &entry);
    if (entry_exists(&entry) && call_reply_fits(call))
        call_check_from(call, mark, delete_and_announce(call, call->argv[1]));
}

static void run_getex(struct call *call) {
    struct options options;
    struct entry entry;
    int64_t deadline = NO_DEADLINE;
    size_t mark = call_mark(call);
    if (!parse_options(call, 2, false, &options) || !call_read(call, call->argv[1], &entry)) return;
    if (entry_exists(&entry) && options.form &&
        !call_parse_deadline(call, options.time, options.form, true, &deadline))
        return;
    reply_entry(call->reply, &entry);
    if (!entry_exists(&entry) || !call_reply_fits(call)) return;
    if (options.form)
        call_check_from(call, mark, expire_at(call, call->argv[1], deadline));
    else if (options.flags && entry.deadline != NO_DEADLINE)
        call_check_from(call, mark, expire_never(call, call->argv[1]));
}

static void run_mget(struct call *call) {
    size_t mark = call_mark(call);
    reply_array(call->reply, call->argc - 1);
    for (size_t i = 1; i < call->argc && call_reply_fits(call); i++) {
        struct entry entry = {0};
        call_prefetch_keys(call, i);
        enum status status = keyspace_get(call->keys, call->db, call->argv[i], &entry);
        if (status != STATUS_WRONG_TYPE && !call_check_from(call, mark, status)) return;
        call_count_lookup(call, call->argv[i], status != STATUS_MISSING);
        if (status == STATUS_OK)
            reply_bulk(call->reply, entry.value);
        else
            reply_null(call->reply);
    }
}

static bool has_whole_pairs(struct call *call) {
    if (call->argc % 2 == 0) call_wrong_arity(call);
    return call->argc % 2 == 1;
}

static bool put_pairs(struct call *call) {
    if (!call_check(call, keyspace_put_pairs(call->keys, call->db, call->argv + 1, call->argc / 2)))
        return false;
    if (LIKELY(!call_settings(call)->notify_keyspace_events)) return true;
    for (size_t i = 1; i < call->argc; i += 2) call_announce(call, EVENTS_STRING, "set", call->argv[i]);
    return true;
}

static void run_mset(struct call *call) {
    if (has_whole_pairs(call) && put_pairs(call)) reply_ok(call->reply);
}

static void run_msetnx(struct call *call) {
    struct entry entry = {0};
    if (!has_whole_pairs(call)) return;
    for (size_t i = 1; i < call->argc && !entry_exists(&entry); i += 2)
        if (!call_peek(call, call->argv[i], &entry)) return;
    if (entry_exists(&entry) || put_pairs(call)) reply_integer(call->reply, !entry_exists(&entry));
}

static void run_strlen(struct call *call) {
    struct entry entry;
    if (call_read_peek(call, call->argv[1], &entry) && call_check_is_string(call, &entry))
        reply_integer(call->reply, (int64_t)entry.value.length);
}

static void run_getrange(struct call *call) {
    struct value_range range;
    struct entry entry = {0};
    if (!call_parse_integer(call, call->argv[2], &range.first) ||
        !call_parse_integer(call, call->argv[3], &range.last))
        return;
    if (call_check_read(call, call->argv[1],
                        keyspace_get_part(call->keys, call->db, call->argv[1], range, &entry), &entry))
        call_reply_value(call, entry.value);
}

static void probe_getrange(struct call *call) {
    struct value_range range;
    if (parse_int64(call->argv[2], &range.first) && parse_int64(call->argv[3], &range.last))
        keyspace_probe_part(call->keys, call->db, call->argv[1], range);
}

/* Makes the key if need be, and replies with the new length. */
static void write_at(struct call *call, const struct entry *old, uint64_t offset, struct slice bytes) {
    uint64_t end = offset + bytes.length;
    if (!call_check_write_end(call, end) ||
        !call_check(call, patch_or_create(call, call->argv[1], offset, bytes)))
        return;
    call_announce(call, EVENTS_STRING, call->command->name, call->argv[1]);
    reply_integer(call->reply, (int64_t)MAX(old->value.length, end));
}

static void run_append(struct call *call) {
    struct entry old;
    if (call_peek(call, call->argv[1], &old) && call_check_is_string(call, &old))
        write_at(call, &old, old.value.length, call->argv[2]);
}

static void run_setrange(struct call *call) {
    int64_t offset;
    struct entry old;
    if (!call_parse_integer(call, call->argv[2], &offset)) return;
    if (offset < 0) {
        call_error(call, "ERR offset is out of range");
    } else if (call_peek(call, call->argv[1], &old) && call_check_is_string(call, &old)) {
        if (call->argv[3].length == 0)
            reply_integer(call->reply, (int64_t)old.value.length);
        else
            write_at(call, &old, (uint64_t)offset, call->argv[3]);
    }
}

enum {
    READ = COMMAND_READS,
    CHANGE = COMMAND_WRITES,
    STORE = COMMAND_WRITES | COMMAND_GROWS,
    FAST = COMMAND_FAST,
    NO_VALUE = COMMAND_IGNORES_VALUES,
};

const struct command string_commands[] = {
    {"get", 2, READ | FAST, ONE_KEY, run_get, "key", "Returns a key's value."},
    {"set", -3, STORE, ONE_KEY, run_set,
     "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]",
     "Stores a value.", .probe = probe_set, .find_use = find_use_of_set},
    {"setnx", 3, STORE | FAST | NO_VALUE, ONE_KEY, run_setnx, "key value",
     "Stores a value if the key is absent."},
    {"setex", 4, STORE | NO_VALUE, ONE_KEY, run_setex, "key seconds value",
     "Stores a value for some seconds."},
    {"psetex", 4, STORE | NO_VALUE, ONE_KEY, run_psetex, "key milliseconds value",
     "Stores a value for some milliseconds."},
    {"getset", 3, STORE | FAST, ONE_KEY, run_getset, "key value",
     "Stores a value and returns the one before.", .use = TAKES_FROM_KEYS},
    {"getdel", 2, CHANGE | FAST, ONE_KEY, run_getdel, "key", "Returns a value and deletes its key.",
     .use = TAKES_FROM_KEYS},
    {"getex", -2, CHANGE | FAST, ONE_KEY, run_getex,
     "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST]",
     "Returns a value and changes its deadline.", .use = TAKES_FROM_KEYS},
    {"mget", -2, READ | FAST, ALL_KEYS, run_mget, "key [key ...]", "Returns several values."},
    {"mset", -3, STORE | NO_VALUE, PAIRED_KEYS, run_mset, "key value [key value ...]",
     "Stores several values at once."},
    {"msetnx", -3, STORE | NO_VALUE, PAIRED_KEYS, run_msetnx, "key value [key value ...]",
     "Stores several values if all their keys are absent."},
    {"strlen", 2, READ | FAST | NO_VALUE, ONE_KEY, run_strlen, "key", "Returns a value's length.",
     .use = MEASURES_KEYS},
    {"getrange", 4, READ, ONE_KEY, run_getrange, "key start end", "Returns part of a value.",
     .probe = probe_getrange},
    {"substr", 4, READ, ONE_KEY, run_getrange, "key start end", "The same as GETRANGE.",
     .probe = probe_getrange},
    {"append", 3, STORE | FAST, ONE_KEY, run_append, "key value", "Adds bytes to the end of a value."},
    {"setrange", 4, STORE, ONE_KEY, run_setrange, "key offset value", "Overwrites part of a value."},
    {0},
};
