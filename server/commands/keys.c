/* Keys, whatever their values: deleting, moving and inspecting them. */
#include "server/commands/call.h"

static void run_del(struct call *call) {
    struct entry entry;
    /* Damage must stop the command before it has deleted anything. */
    for (size_t i = 1; call->argc > 2 && call->keys->databases[call->db].layer && i < call->argc; i++)
        if (!call_peek(call, call->argv[i], &entry)) return;
    int64_t deleted = 0;
    for (size_t i = 1; i < call->argc; i++) {
        call_prefetch_keys(call, i, 1);
        enum status status = keyspace_delete(call->keys, call->db, call->argv[i]);
        if (!call_check(call, status)) return;
        deleted += status == STATUS_OK;
    }
    reply_integer(call->reply, deleted);
}

static void count_present(struct call *call,
                          bool (*look_up)(struct call *call, struct slice key, struct entry *entry)) {
    int64_t present = 0;
    for (size_t i = 1; i < call->argc; i++) {
        struct entry entry;
        call_prefetch_keys(call, i, 1);
        if (!look_up(call, call->argv[i], &entry)) return;
        present += entry_exists(&entry);
    }
    reply_integer(call->reply, present);
}

static void run_exists(struct call *call) {
    count_present(call, call_read_peek);
}

static void run_touch(struct call *call) {
    count_present(call, call_read);
}

static void run_type(struct call *call) {
    struct entry entry;
    if (call_read_peek(call, call->argv[1], &entry))
        reply_status(call->reply, entry_exists(&entry) ? "string" : "none");
}

struct destination {
    unsigned db;
    struct slice key;
    bool may_replace;
};

enum transfer { TRANSFER_DONE, TRANSFER_NO_SOURCE, TRANSFER_OCCUPIED, TRANSFER_FAILED };

/* Copies argv[1], with its deadline, to a different key or database. */
static enum transfer transfer(struct call *call, struct destination to, bool removes_source) {
    struct entry entry;
    enum status occupant =
        to.may_replace ? STATUS_MISSING : keyspace_peek(call->keys, to.db, to.key, &entry, NULL);
    if (!call_check(call, occupant) || !call_get(call, call->argv[1], &entry)) return TRANSFER_FAILED;
    if (!entry_exists(&entry)) return TRANSFER_NO_SOURCE;
    if (occupant == STATUS_OK) return TRANSFER_OCCUPIED;
    entry.key = to.key;
    bool done = call_check(call, keyspace_put(call->keys, to.db, &entry)) &&
                (!removes_source || call_check(call, keyspace_delete(call->keys, call->db, call->argv[1])));
    return done ? TRANSFER_DONE : TRANSFER_FAILED;
}

static void rename_key(struct call *call, bool may_replace) {
    /* A key renamed to itself is found occupied, and nothing happens. */
    bool to_itself = slice_equals(call->argv[1], call->argv[2]);
    enum transfer result =
        transfer(call, (struct destination){call->db, call->argv[2], may_replace && !to_itself}, true);
    if (result == TRANSFER_FAILED) return;
    if (result == TRANSFER_NO_SOURCE)
        call_error(call, "ERR no such key");
    else if (may_replace)
        reply_ok(call->reply);
    else
        reply_integer(call->reply, result == TRANSFER_DONE);
}

static void run_rename(struct call *call) {
    rename_key(call, true);
}

static void run_renamenx(struct call *call) {
    rename_key(call, false);
}

static void transfer_and_reply(struct call *call, struct destination to, bool removes_source) {
    if (to.db == call->db && slice_equals(to.key, call->argv[1])) {
        call_error(call, "ERR source and destination objects are the same");
        return;
    }
    enum transfer result = transfer(call, to, removes_source);
    if (result != TRANSFER_FAILED) reply_integer(call->reply, result == TRANSFER_DONE);
}

static void run_move(struct call *call) {
    struct destination to = {.key = call->argv[1]};
    if (call_parse_db(call, call->argv[2], &to.db)) transfer_and_reply(call, to, true);
}

static void run_copy(struct call *call) {
    struct destination to = {.db = call->db, .key = call->argv[2]};
    for (size_t i = 3; i < call->argc && !call->failed; i++) {
        if (slice_is(call->argv[i], "replace"))
            to.may_replace = true;
        else if (slice_is(call->argv[i], "db") && i + 1 < call->argc)
            call_parse_db(call, call->argv[++i], &to.db);
        else
            call_error(call, SYNTAX_ERROR);
    }
    if (!call->failed) transfer_and_reply(call, to, false);
}

/* Looks up argv[2] without counting as a use of it. Replies, and is false, unless the key exists. */
static bool inspect(struct call *call, struct entry *entry, uint16_t *access) {
    if (!call_settle_lookup(call, keyspace_peek(call->keys, call->db, call->argv[2], entry, access), entry))
        return false;
    if (!entry_exists(entry)) reply_null(call->reply);
    return entry_exists(entry);
}

/* Firn has one encoding. This is the name that Redis would give the value straight after a SET. */
static void run_object_encoding(struct call *call) {
    enum { LONGEST_EMBEDDED = 44 };
    struct entry entry;
    int64_t number;
    if (!inspect(call, &entry, NULL)) return;
    reply_text(call->reply, entry.value.length > LONGEST_EMBEDDED ? "raw"
                            : parse_int64(entry.value, &number)   ? "int"
                                                                  : "embstr");
}

static void run_object_refcount(struct call *call) {
    struct entry entry;
    if (inspect(call, &entry, NULL)) reply_integer(call->reply, 1);
}

#define POLICY_SWITCH_NOTE \
    " Please note that when switching between policies at runtime LRU and LFU data will take some time to " \
    "adjust."

static void run_object_idletime(struct call *call) {
    struct entry entry;
    uint16_t access;
    if (!inspect(call, &entry, &access)) return;
    if (eviction_counts_uses(&call->keys->eviction))
        call_error(call,
                   "ERR An LFU maxmemory policy is selected, idle time not tracked." POLICY_SWITCH_NOTE);
    else
        reply_integer(call->reply, access_idle_ms(access, call->keys->now_ms) / 1000);
}

static void run_object_freq(struct call *call) {
    struct entry entry;
    uint16_t access;
    if (!inspect(call, &entry, &access)) return;
    if (!eviction_counts_uses(&call->keys->eviction))
        call_error(
            call,
            "ERR An LFU maxmemory policy is not selected, access frequency not tracked." POLICY_SWITCH_NOTE);
    else
        reply_integer(call->reply, access_frequency(access, call->keys->now_ms, &call->keys->eviction));
}

static void run_memory_usage(struct call *call) {
    for (size_t i = 3; i < call->argc && !call->failed; i += 2) {
        int64_t samples = -1;
        if (slice_is(call->argv[i], "samples") && i + 1 < call->argc &&
            !call_parse_integer(call, call->argv[i + 1], &samples))
            return;
        if (samples < 0) call_error(call, SYNTAX_ERROR);
    }
    struct entry entry;
    if (!call->failed && inspect(call, &entry, NULL))
        reply_integer(call->reply, (int64_t)(heap_block_size(record_size(&entry)) + sizeof(struct node) +
                                             sizeof(uint32_t)));
}

enum { READ = COMMAND_READS, CHANGE = COMMAND_WRITES, FAST = COMMAND_FAST };

static const struct command object_subcommands[] = {
    {"encoding",
     3,
     READ,
     {2, 2, 1},
     run_object_encoding,
     "key",
     "Returns the encoding that Redis would use for the value."},
    {"freq", 3, READ, {2, 2, 1}, run_object_freq, "key", "Returns a key's logarithmic count of uses."},
    {"idletime",
     3,
     READ,
     {2, 2, 1},
     run_object_idletime,
     "key",
     "Returns the seconds since a key was last used."},
    {"refcount", 3, READ, {2, 2, 1}, run_object_refcount, "key", "Returns 1: values are never shared."},
    HELP_SUBCOMMAND,
    {0},
};

static const struct command memory_subcommands[] = {
    {"usage",
     -3,
     READ,
     {2, 2, 1},
     run_memory_usage,
     "key [SAMPLES count]",
     "Returns the bytes that a key takes in the live table."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command key_commands[] = {
    {"del", -2, CHANGE, ALL_KEYS, run_del, "key [key ...]", "Deletes keys."},
    {"unlink", -2, CHANGE | FAST, ALL_KEYS, run_del, "key [key ...]", "The same as DEL."},
    {"exists", -2, READ | FAST, ALL_KEYS, run_exists, "key [key ...]", "Counts the keys that exist."},
    {"touch", -2, READ | FAST, ALL_KEYS, run_touch, "key [key ...]", "Marks keys as just used."},
    {"type", 2, READ | FAST, ONE_KEY, run_type, "key", "Returns string, or none."},
    {"rename", 3, CHANGE, TWO_KEYS, run_rename, "key newkey", "Renames a key."},
    {"renamenx", 3, CHANGE | FAST, TWO_KEYS, run_renamenx, "key newkey",
     "Renames a key if the new name is free."},
    {"copy", -3, CHANGE | COMMAND_GROWS, TWO_KEYS, run_copy, "source destination [DB db] [REPLACE]",
     "Copies a key."},
    {"move", 3, CHANGE | FAST, ONE_KEY, run_move, "key db", "Moves a key to another database."},
    {"object", -2, 0, NO_KEYS, NULL, "", "Inspects a key.", object_subcommands},
    {"memory", -2, 0, NO_KEYS, NULL, "", "Reports on memory.", memory_subcommands},
    {0},
};
