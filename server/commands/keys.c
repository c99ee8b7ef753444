/* Keys, whatever their values: counting, deleting and moving them. */
#include "server/commands/families.h"
#include "server/execute/cold.h"
#include "server/execute/key_events.h"

/* A cold or damaged page must stop a command with many keys before it has changed any. */
static bool check_all_keys(struct call *call) {
    struct entry entry;
    if (!call->keys->databases[call->db].layer) return true;
    for (size_t i = 1; i < call->argc; i++)
        if (!call_peek(call, call->argv[i], &entry)) return false;
    return true;
}

static void run_del(struct call *call) {
    bool has_many = call->argc > 2;
    if (has_many && !check_all_keys(call)) return;
    int64_t deleted = 0;
    for (size_t i = 1; i < call->argc; i++) {
        call_prefetch_keys(call, i);
        enum status status = has_many ? keyspace_delete_checked(call->keys, call->db, call->argv[i])
                                      : keyspace_delete(call->keys, call->db, call->argv[i]);
        if (!call_check(call, status)) return;
        if (status == STATUS_MISSING) continue;
        call_announce(call, EVENTS_GENERIC, "del", call->argv[i]);
        deleted++;
    }
    reply_integer(call->reply, deleted);
}

static void count_present(struct call *call,
                          bool (*look_up)(struct call *call, struct slice key, struct entry *entry)) {
    int64_t present = 0;
    for (size_t i = 1; i < call->argc; i++) {
        struct entry entry;
        call_prefetch_keys(call, i);
        if (!look_up(call, call->argv[i], &entry)) return;
        if (entry_exists(&entry)) present++;
    }
    reply_integer(call->reply, present);
}

static void run_exists(struct call *call) {
    count_present(call, call_read_peek);
}

static bool touch(struct call *call, struct slice key, struct entry *entry) {
    return call_check_read(call, key, keyspace_touch(call->keys, call->db, key, entry), entry);
}

static void run_touch(struct call *call) {
    count_present(call, touch);
}

static void run_type(struct call *call) {
    struct entry entry;
    if (call_read_peek(call, call->argv[1], &entry))
        reply_status(call->reply, entry_exists(&entry) ? type_name(entry.type) : "none");
}

struct destination {
    unsigned db;
    struct slice key;
    bool may_replace;
};

enum transfer_result { TRANSFER_DONE, TRANSFER_NO_SOURCE, TRANSFER_OCCUPIED, TRANSFER_FAILED };

/* Copies argv[1], with its deadline, to a different key or database. */
static enum transfer_result transfer(struct call *call, struct destination to, bool removes_source) {
    struct entry entry;
    enum status occupant =
        to.may_replace ? STATUS_MISSING : keyspace_peek(call->keys, to.db, to.key, &entry, NULL);
    if (!call_check(call, occupant) || !call_peek(call, call->argv[1], &entry)) return TRANSFER_FAILED;
    if (!removes_source) call_count_lookup(call, call->argv[1], entry_exists(&entry));
    if (!entry_exists(&entry)) return TRANSFER_NO_SOURCE;
    if (occupant == STATUS_OK) return TRANSFER_OCCUPIED;
    struct transfer keys = {call->db, to.db, call->argv[1], to.key};
    enum status status =
        removes_source ? keyspace_rename(call->keys, &keys) : keyspace_copy(call->keys, &keys);
    if (!call_check(call, status)) return TRANSFER_FAILED;
    call_announce_transfer(call, &keys, removes_source);
    return TRANSFER_DONE;
}

static enum transfer_result rename_to_itself(struct call *call) {
    struct entry entry;
    if (!call_peek(call, call->argv[1], &entry)) return TRANSFER_FAILED;
    return entry_exists(&entry) ? TRANSFER_OCCUPIED : TRANSFER_NO_SOURCE;
}

static void rename_key(struct call *call, bool may_replace) {
    struct destination to = {call->db, call->argv[2], may_replace};
    enum transfer_result result =
        slice_equals(call->argv[1], to.key) ? rename_to_itself(call) : transfer(call, to, true);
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
    enum transfer_result result = transfer(call, to, removes_source);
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

static void probe_rename(struct call *call) {
    keyspace_probe(call->keys, call->db, call->argv[1], true);
    keyspace_probe(call->keys, call->db, call->argv[2], false);
}

static void probe_move(struct call *call) {
    unsigned db;
    keyspace_probe(call->keys, call->db, call->argv[1], true);
    if (call_probe_db(call, call->argv[2], &db)) keyspace_probe(call->keys, db, call->argv[1], false);
}

static void probe_copy(struct call *call) {
    unsigned db = call->db;
    for (size_t i = 3; i + 1 < call->argc; i++)
        if (slice_is(call->argv[i], "db")) call_probe_db(call, call->argv[i + 1], &db);
    keyspace_probe(call->keys, call->db, call->argv[1], true);
    keyspace_probe(call->keys, db, call->argv[2], false);
}

enum {
    READ = COMMAND_READS,
    CHANGE = COMMAND_WRITES,
    FAST = COMMAND_FAST,
    NO_VALUE = COMMAND_IGNORES_VALUES
};

const struct command key_commands[] = {
    {"del", -2, CHANGE | NO_VALUE, ALL_KEYS, run_del, "key [key ...]", "Deletes keys."},
    {"unlink", -2, CHANGE | FAST | NO_VALUE, ALL_KEYS, run_del, "key [key ...]", "The same as DEL."},
    {"exists", -2, READ | FAST | NO_VALUE, ALL_KEYS, run_exists, "key [key ...]",
     "Counts the keys that exist.", .use = MEASURES_KEYS},
    {"touch", -2, READ | FAST | NO_VALUE, ALL_KEYS, run_touch, "key [key ...]", "Marks keys as just used.",
     .use = MEASURES_KEYS},
    {"type", 2, READ | FAST | NO_VALUE, ONE_KEY, run_type, "key",
     "Returns the type of a key's value, or none.", .use = MEASURES_KEYS},
    {"rename", 3, CHANGE, TWO_KEYS, run_rename, "key newkey", "Renames a key.", .probe = probe_rename,
     .use = MOVES_FIRST_KEY},
    {"renamenx", 3, CHANGE | FAST, TWO_KEYS, run_renamenx, "key newkey",
     "Renames a key if the new name is free.", .probe = probe_rename, .use = MOVES_FIRST_KEY},
    {"copy", -3, CHANGE | COMMAND_GROWS | COMMAND_USES_ELEMENTS, TWO_KEYS, run_copy,
     "source destination [DB db] [REPLACE]", "Copies a key.", .probe = probe_copy, .use = COPIES_FIRST_KEY},
    {"move", 3, CHANGE | FAST, ONE_KEY, run_move, "key db", "Moves a key to another database.",
     .probe = probe_move, .use = TAKES_FROM_KEYS},
    {0},
};
