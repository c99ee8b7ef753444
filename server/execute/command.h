/* One row describes a command, and drives dispatch, arity checks, permissions, prefetching, COMMAND and HELP.
 * Each family of commands keeps its rows in its own file, in an array that ends with a row that has no name.
 */
#pragma once

#include <stdint.h>

#include "common/slice.h"

struct call;

enum command_flag {
    COMMAND_READS = 1 << 0,
    COMMAND_WRITES = 1 << 1,
    COMMAND_GROWS = 1 << 2, /* refused when memory is over the limit */
    COMMAND_FAST = 1 << 3,
    COMMAND_ADMIN = 1 << 4, /* hidden from MONITOR, and never run behind a held reply */
    COMMAND_NO_SCRIPT = 1 << 5,
    COMMAND_NO_MULTI = 1 << 6,
    COMMAND_BEFORE_AUTH = 1 << 7,
    COMMAND_WHILE_BUSY = 1 << 8,
    COMMAND_WHILE_SUBSCRIBED = 1 << 9,
    COMMAND_NOT_QUEUED = 1 << 10, /* runs at once inside MULTI */
    COMMAND_MAY_RUN_SCRIPT = 1 << 11,
    COMMAND_MAY_WRITE = 1 << 12, /* depending on its script */
    COMMAND_MAY_BLOCK = 1 << 13,
    COMMAND_HAS_SECRETS = 1 << 14,
    COMMAND_STARTS_JOB = 1 << 15,        /* only with COMMAND_ADMIN */
    COMMAND_PUBLISHES = 1 << 16,         /* which a read-only script may not */
    COMMAND_NOT_WHILE_LOADING = 1 << 17, /* though it touches no key */
    COMMAND_RUNS_TRANSACTION = 1 << 18,
    COMMAND_REPLACES_DATA = 1 << 19, /* with a job, so it is barred or paused where a write would be */
    COMMAND_WHILE_STALE = 1 << 20,   /* on a replica that serves no data, though not while loading */

    /* For cold pages: see cold.h. */
    COMMAND_IGNORES_VALUES = 1 << 21,   /* it needs only to find its keys */
    COMMAND_RUNS_ONCE = 1 << 22,        /* it cannot stop halfway and be run again */
    COMMAND_READS_EVERYTHING = 1 << 23, /* with COMMAND_RUNS_ONCE */
    COMMAND_WATCHES = 1 << 24,          /* if its keys cannot be read, the next EXEC must fail */
    COMMAND_USES_ELEMENTS = 1 << 25,    /* so a large collection must be in memory before it runs */

    /* For permissions. One that publishes has a channel as its first argument, and these have only such. */
    COMMAND_JOINS_CHANNELS = 1 << 26,
    COMMAND_JOINS_PATTERNS = 1 << 27,
};

/* In Redis's order. A row names only those that its flags and its family do not give it. */
enum command_category {
    CATEGORY_KEYSPACE = 1 << 0,
    CATEGORY_READ = 1 << 1,
    CATEGORY_WRITE = 1 << 2,
    CATEGORY_SET = 1 << 3,
    CATEGORY_SORTED_SET = 1 << 4,
    CATEGORY_LIST = 1 << 5,
    CATEGORY_HASH = 1 << 6,
    CATEGORY_STRING = 1 << 7,
    CATEGORY_BITMAP = 1 << 8,
    CATEGORY_HYPERLOGLOG = 1 << 9,
    CATEGORY_GEO = 1 << 10,
    CATEGORY_STREAM = 1 << 11,
    CATEGORY_PUBSUB = 1 << 12,
    CATEGORY_ADMIN = 1 << 13,
    CATEGORY_FAST = 1 << 14,
    CATEGORY_SLOW = 1 << 15,
    CATEGORY_BLOCKING = 1 << 16,
    CATEGORY_DANGEROUS = 1 << 17,
    CATEGORY_CONNECTION = 1 << 18,
    CATEGORY_TRANSACTION = 1 << 19,
    CATEGORY_SCRIPTING = 1 << 20,
    CATEGORIES_END = 1 << 21,
};

/* What a user needs of a key. To learn only its type, its size or whether it exists, either right will do. */
enum key_right { RIGHT_TO_READ = 1 << 0, RIGHT_TO_WRITE = 1 << 1 };

enum key_use {
    USES_KEYS_AS_FLAGGED, /* it writes them if it is a write, and otherwise reads them */
    MEASURES_KEYS,
    TAKES_FROM_KEYS,     /* it changes them, and tells what they held */
    READS_KEYS,          /* though it is a write */
    MOVES_FIRST_KEY,     /* it takes from that one, and writes the other */
    COPIES_FIRST_KEY,    /* it reads that one, and writes the other */
    STORES_IN_FIRST_KEY, /* it writes that one, and reads the others */
};

struct key_rights {
    unsigned first, others;
};

struct command {
    const char *name; /* in lower case */
    int arity;        /* words, the name included; negative for "at least" */
    unsigned flags;
    struct key_range {
        int first, last, step; /* a negative `last` counts from the end */
    } keys;
    void (*run)(struct call *call); /* may be NULL if there are subcommands and one is required */
    const char *syntax, *summary;
    const struct command *subcommands;
    /* For a command whose keys do not tell what it reads: leaves wants in the gate for what is cold. It
     * changes nothing that a client can see, and does not reply. May be NULL. */
    void (*probe)(struct call *call);
    uint8_t key_count_at; /* the word, after any of `keys`, that says how many more follow it; or 0 */
    uint8_t member_at; /* the word that it first looks up in its first key's collection, to prefetch; or 0 */
    enum key_use use;
    enum key_use (*find_use)(const struct slice *argv, size_t argc); /* in its place, if options decide */
    unsigned categories;
};

static inline bool command_accepts_count(const struct command *spec, size_t argc) {
    return spec->arity >= 0 ? argc == (size_t)spec->arity : argc >= (size_t)-spec->arity;
}

/* Where a request's keys are: from `first` to `last` by next_key_place, which is nowhere if it has none. */
struct key_places {
    int first, last, step;
    int count_at; /* a word among them that is no key, or 0 */
};

static inline int next_key_place(const struct key_places *keys, int at) {
    at += keys->step;
    return at == keys->count_at ? at + 1 : at;
}

/* These three are for a request that has enough words. A count of keys that it cannot have is taken as 0. */
struct key_places command_keys(const struct command *spec, const struct slice *argv, size_t argc);
int command_counted_keys(const struct command *spec, const struct slice *argv, size_t argc);
struct key_rights command_key_rights(const struct command *spec, const struct slice *argv, size_t argc);

static inline bool command_runs_while_loading(const struct command *spec) {
    unsigned needs_data = COMMAND_READS | COMMAND_WRITES | COMMAND_MAY_WRITE | COMMAND_STARTS_JOB;
    return !(spec->flags & (needs_data | COMMAND_NOT_WHILE_LOADING));
}

/* clang-format off */
#define NO_KEYS {0, 0, 0}
#define ONE_KEY {1, 1, 1}
#define TWO_KEYS {1, 2, 1}
#define ALL_KEYS {1, -1, 1}
#define PAIRED_KEYS {1, -1, 2} /* each before its value */
#define SECOND_KEY {2, 2, 1}   /* after a subcommand */
/* clang-format on */

struct command_family {
    const char *group; /* as COMMAND DOCS names it */
    const struct command *commands;
    unsigned categories;
};
