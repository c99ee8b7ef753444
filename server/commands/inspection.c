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

/* The name that Redis would give the value straight after a SET. */
static const char *encoding_of_string(struct slice value) {
    enum { LONGEST_EMBEDDED = 44 };
    int64_t number;
    if (value.length > LONGEST_EMBEDDED) return "raw";
    return parse_int64(value, &number) ? "int" : "embstr";
}

/* A frozen set's value is not at hand once it is outlying. Of integers, that is 512 of the widest. */
static bool is_set_of_integers(const struct entry *entry) {
    struct collection set;
    if (entry->form != FORM_PACKED || !entry->value.data) return false;
    collection_view(&set, entry);
    return set.width > 0;
}

/* Redis 7.0's name for the form that is most like Firn's. */
static const char *encoding_of(const struct entry *entry) {
    bool is_packed = entry->form == FORM_PACKED;
    switch (entry->type) {
    case TYPE_HASH: return is_packed ? "listpack" : "hashtable";
    case TYPE_SET: return is_set_of_integers(entry) ? "intset" : "hashtable";
    case TYPE_ZSET: return is_packed ? "listpack" : "skiplist";
    case TYPE_LIST: return "quicklist";
    default: return encoding_of_string(entry->value);
    }
}

static void run_object_encoding(struct call *call) {
    struct entry entry;
    if (inspect(call, &entry, NULL)) reply_text(call->reply, encoding_of(&entry));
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
        reply_integer(call->reply, (int64_t)keyspace_entry_bytes(&entry));
}

enum { INSPECT = COMMAND_READS | COMMAND_IGNORES_VALUES };

static const struct command object_subcommands[] = {
    {"encoding", 3, INSPECT, SECOND_KEY, run_object_encoding, "key",
     "Returns the encoding that Redis would use for the value.", .use = MEASURES_KEYS},
    {"freq", 3, INSPECT, SECOND_KEY, run_object_freq, "key", "Returns a key's logarithmic count of uses.",
     .use = MEASURES_KEYS},
    {"idletime", 3, INSPECT, SECOND_KEY, run_object_idletime, "key",
     "Returns the seconds since a key was last used.", .use = MEASURES_KEYS},
    {"refcount", 3, INSPECT, SECOND_KEY, run_object_refcount, "key", "Returns 1: values are never shared.",
     .use = MEASURES_KEYS},
    HELP_SUBCOMMAND,
    {0},
};

static const struct command memory_subcommands[] = {
    {"usage", -3, INSPECT, SECOND_KEY, run_memory_usage, "key [SAMPLES count]",
     "Returns the bytes that a key takes in the live table.", .use = MEASURES_KEYS},
    HELP_SUBCOMMAND,
    {0},
};

const struct command inspection_commands[] = {
    {"object", -2, 0, NO_KEYS, NULL, "", "Inspects a key.", object_subcommands},
    {0},
};

const struct command memory_commands[] = {
    {"memory", -2, 0, NO_KEYS, NULL, "", "Reports on memory.", memory_subcommands},
    {0},
};
