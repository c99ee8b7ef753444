/* OBJECT and MEMORY: what the server knows of a key, apart from its value. */
#include "server/commands/families.h"
#include "server/execute/call.h"

/* Looks up argv[2] without counting as a use of it. Replies, and is false, unless the key exists. */
static bool inspect(struct call *call, struct entry *entry, uint16_t *access) {
    if (!call_check_lookup(call, keyspace_peek(call->keys, call->db, call->argv[2], entry, access), entry))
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
    if (entry.value.length > LONGEST_EMBEDDED)
        reply_text(call->reply, "raw");
    else
        reply_text(call->reply, parse_int64(entry.value, &number) ? "int" : "embstr");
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
        reply_integer(call->reply, access_idle_ms(access, call->keys->steady_ms) / 1000);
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
        reply_integer(call->reply, access_frequency(access, call->keys->steady_ms, &call->keys->eviction));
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

enum { INSPECT = COMMAND_READS | COMMAND_IGNORES_VALUES };

static const struct command object_subcommands[] = {
    {"encoding", 3, INSPECT, SECOND_KEY, run_object_encoding, "key",
     "Returns the encoding that Redis would use for the value."},
    {"freq", 3, INSPECT, SECOND_KEY, run_object_freq, "key", "Returns a key's logarithmic count of uses."},
    {"idletime", 3, INSPECT, SECOND_KEY, run_object_idletime, "key",
     "Returns the seconds since a key was last used."},
    {"refcount", 3, INSPECT, SECOND_KEY, run_object_refcount, "key", "Returns 1: values are never shared."},
    HELP_SUBCOMMAND,
    {0},
};

static const struct command memory_subcommands[] = {
    {"usage", -3, INSPECT, SECOND_KEY, run_memory_usage, "key [SAMPLES count]",
     "Returns the bytes that a key takes in the live table."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command inspection_commands[] = {
    {"object", -2, 0, NO_KEYS, NULL, "", "Inspects a key.", object_subcommands},
    {"memory", -2, 0, NO_KEYS, NULL, "", "Reports on memory.", memory_subcommands},
    {0},
};
