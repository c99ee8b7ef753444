/* BITOP. It folds one source at a time into the result, so it never holds two of them. */
#include <stdlib.h>

#include "server/commands/bits.h"
#include "server/commands/expiry.h"
#include "server/commands/families.h"
#include "server/commands/parts.h"
#include "server/execute/cold.h"

enum { DESTINATION_AT = 2, FIRST_SOURCE_AT = 3 };

struct operation {
    const char *name;
    enum bit_operator how;
    uint8_t initial_byte;
    bool is_unary;
};

static const struct operation *operation_named(struct slice word) {
    static const struct operation operations[] = {{"and", BITS_AND, 0xff},
                                                  {"or", BITS_OR, 0},
                                                  {"xor", BITS_XOR, 0},
                                                  {"not", BITS_XOR, 0xff, .is_unary = true}};
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        if (slice_is(word, operations[i].name)) return &operations[i];
    return NULL;
}

/* The sources that can affect the result, each only once. */
struct sources {
    struct slice *keys;
    size_t count;
};

static int compare_keys(const void *one, const void *other) {
    return slice_compare(*(const struct slice *)one, *(const struct slice *)other);
}

/* False when memory has run out. The caller frees the keys. */
static bool list_sources(const struct call *call, enum bit_operator how, struct sources *sources) {
    size_t named = call->argc - FIRST_SOURCE_AT, kept = 0;
    struct slice *keys = malloc(named * sizeof *keys);
    if (!keys) return false;
    memcpy(keys, call->argv + FIRST_SOURCE_AT, named * sizeof *keys);
    qsort(keys, named, sizeof *keys, compare_keys);
    for (size_t i = 0; i < named; i++) {
        if (kept == 0 || !slice_equals(keys[kept - 1], keys[i]))
            keys[kept++] = keys[i];
        else if (how == BITS_XOR) /* a pair cancels out */
            kept--;
    }
    *sources = (struct sources){keys, kept};
    return true;
}

struct lengths {
    size_t shortest, longest;
};

/* The helpers below fail the call exactly when they are false. */

static bool measure_sources(struct call *call, struct lengths *lengths) {
    *lengths = (struct lengths){SIZE_MAX, 0};
    for (size_t at = FIRST_SOURCE_AT; at < call->argc; at++) {
        struct entry entry;
        if (!call_read_peek(call, call->argv[at], &entry) || !call_check_is_string(call, &entry))
            return false;
        lengths->shortest = MIN(lengths->shortest, entry.value.length);
        lengths->longest = MAX(lengths->longest, entry.value.length);
    }
    return true;
}

static bool fold_source(struct call *call, struct slice key, enum bit_operator how, char *result,
                        size_t length) {
    struct entry entry;
    struct slice part;
    if (!call_check_lookup(call, keyspace_touch(call->keys, call->db, key, &entry), &entry)) return false;
    size_t end = MIN(entry.value.length, length);
    for (size_t at = 0; at < end; at += part.length) {
        if (!call_read_on(call, key, &entry, at, end, &part)) return false;
        bits_combine(result + at, part, how);
    }
    return true;
}

/* Into the first `length` bytes of `result`. */
static bool fold_sources(struct call *call, const struct operation *operation, char *result, size_t length) {
    struct sources sources;
    if (!list_sources(call, operation->how, &sources)) return call_check(call, STATUS_NO_MEMORY);
    memset(result, operation->initial_byte, length);
    for (size_t i = 0; i < sources.count; i++)
        if (!fold_source(call, sources.keys[i], operation->how, result, length)) break;
    free(sources.keys);
    return !call->failed;
}

static bool store_result(struct call *call, const struct operation *operation, struct lengths lengths) {
    struct slice key = call->argv[DESTINATION_AT];
    if (!call_check(call, keyspace_prepare_put(call->keys, call->db, key, lengths.longest))) return false;
    char *result = calloc(lengths.longest, 1);
    if (!result) return call_check(call, STATUS_NO_MEMORY);
    /* Zeros follow each source, so an AND has only zeros past the shortest. */
    size_t folded = operation->how == BITS_AND ? lengths.shortest : lengths.longest;
    bool is_stored = fold_sources(call, operation, result, folded) &&
                     call_put(call, key, (struct slice){result, lengths.longest}, NO_DEADLINE);
    free(result);
    if (is_stored) call_announce(call, EVENTS_STRING, "set", key);
    return is_stored;
}

static bool delete_destination(struct call *call) {
    return call_check(call, delete_and_announce(call, call->argv[DESTINATION_AT]));
}

static void run_bitop(struct call *call) {
    const struct operation *operation = operation_named(call->argv[1]);
    struct lengths lengths;
    if (!operation) {
        call_error(call, SYNTAX_ERROR);
    } else if (operation->is_unary && call->argc > FIRST_SOURCE_AT + 1) {
        call_error(call, "ERR BITOP NOT must be called with a single source key.");
    } else if (measure_sources(call, &lengths)) {
        bool is_done =
            lengths.longest > 0 ? store_result(call, operation, lengths) : delete_destination(call);
        if (is_done) reply_integer(call->reply, (int64_t)lengths.longest);
    }
}

static void probe_bitop(struct call *call) {
    const struct operation *operation = operation_named(call->argv[1]);
    struct sources sources;
    call_probe_keys(call, false);
    if (!operation || !list_sources(call, operation->how, &sources)) return;
    for (size_t i = 0; i < sources.count; i++) keyspace_probe(call->keys, call->db, sources.keys[i], true);
    free(sources.keys);
}

/* clang-format off */
#define KEYS_AFTER_OPERATION {DESTINATION_AT, -1, 1}
/* clang-format on */

const struct command bitmap_algebra_commands[] = {
    {"bitop", -4, COMMAND_WRITES | COMMAND_GROWS, KEYS_AFTER_OPERATION, run_bitop,
     "AND|OR|XOR|NOT destination key [key ...]", "Stores a bitwise combination of values.",
     .probe = probe_bitop, .use = STORES_IN_FIRST_KEY},
    {0},
};
