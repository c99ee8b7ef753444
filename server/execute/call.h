/* One command being run, and the helpers that commands share. A command writes exactly one reply. */
#pragma once

#include <stdio.h>

#include "proto/reply.h"
#include "server/execute/registry.h"
#include "storage/keyspace/keyspace.h"

struct executor;
struct persistence;
struct replication;
struct services;
struct session;

struct call {
    struct executor *executor;
    struct session *session;
    struct command_entry *command;
    const struct slice *argv; /* borrowed for the call; argv[0] is the command's name */
    size_t argc;
    struct reply *reply;
    struct keyspace *keys;
    unsigned db;
    bool is_nested; /* inside a transaction or a script, so it cannot make its client wait */
    bool failed;
    /* With `failed`: it has changed nothing and not replied, and is to be run again. */
    enum call_need {
        NEEDS_NOTHING,
        NEEDS_ROOM,  /* see memory.h */
        NEEDS_PAGES, /* see cold.h */
    } need;
    uint32_t hits, misses; /* that it has added to the statistics, and then takes back */
};

#define SYNTAX_ERROR "ERR syntax error"
#define NOT_AN_INTEGER "ERR value is not an integer or out of range"
#define NOT_POSITIVE "ERR value is out of range, must be positive"
#define WRONG_TYPE "WRONGTYPE Operation against a key holding the wrong kind of value"
#define OVER_MAXMEMORY "OOM command not allowed when used memory > 'maxmemory'."
#define WRONG_ARITY "ERR wrong number of arguments for '%s' command"
#define STRING_TOO_LONG "ERR string exceeds maximum allowed size (proto-max-bulk-len)"
#define SCRIPT_IS_BUSY \
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
#define FILE_IS_DAMAGED "ERR %s is damaged, or was changed while in use; see firn-snapshot verify and repair"
#define READ_ONLY_REPLICA "READONLY You can't write against a read only replica."
#define READ_ONLY_VIEW "READONLY You can't write against a snapshot. SNAPSHOT LEAVE returns to the live data."

const struct settings *call_settings(const struct call *call);
struct persistence *call_persistence(const struct call *call);
struct replication *call_replication(const struct call *call);
const struct services *call_services(const struct call *call);

/* The text starts with an error code, such as "ERR". */
void call_error(struct call *call, const char *format, ...) PRINTF_LIKE(2, 3);

/* For an error reply that was written some other way. */
void call_count_error(struct call *call, struct slice text);

void call_wrong_arity(struct call *call);
void call_unknown_subcommand(struct call *call);
void call_out_of_memory(struct call *call);

/* For a status other than STATUS_OK and STATUS_MISSING. */
void call_fail(struct call *call, enum status status, const struct frozen *file);

/* The helpers below fail the call exactly when they return false. */

/* STATUS_MISSING passes. */
static inline bool call_check(struct call *call, enum status status) {
    if (LIKELY(status == STATUS_OK || status == STATUS_MISSING)) return true;
    call_fail(call, status, keyspace_backing_file(call->keys));
    return false;
}

bool call_parse_integer(struct call *call, struct slice text, int64_t *value);
bool call_parse_at_least(struct call *call, struct slice text, int64_t least, const char *error,
                         int64_t *value);
bool call_parse_milliseconds(struct call *call, struct slice text, int64_t *timeout_ms);
bool call_parse_db(struct call *call, struct slice text, unsigned *db);

/* Looking keys up in the call's database. A missing key gives an entry whose key is NULL and whose value is
 * empty. The `read` forms count as a hit or a miss; the `peek` forms may give only the value's length. */

static inline bool entry_exists(const struct entry *entry) {
    return entry->key.data != NULL;
}

static inline bool call_check_lookup(struct call *call, enum status status, struct entry *entry) {
    if (status != STATUS_OK) *entry = (struct entry){.value = SLICE("")};
    return call_check(call, status);
}

void call_count_lookup(struct call *call, struct slice key, bool is_hit);

/* As in Redis, a key of the wrong type is a hit. */
static inline bool call_check_read(struct call *call, struct slice key, enum status status,
                                   struct entry *entry) {
    if (LIKELY(status == STATUS_OK) || status == STATUS_MISSING || status == STATUS_WRONG_TYPE)
        call_count_lookup(call, key, status != STATUS_MISSING);
    return call_check_lookup(call, status, entry);
}

static inline bool call_get(struct call *call, struct slice key, struct entry *entry) {
    return call_check_lookup(call, keyspace_get(call->keys, call->db, key, entry), entry);
}

static inline bool call_peek(struct call *call, struct slice key, struct entry *entry) {
    return call_check_lookup(call, keyspace_peek(call->keys, call->db, key, entry, NULL), entry);
}

static inline bool call_read(struct call *call, struct slice key, struct entry *entry) {
    return call_check_read(call, key, keyspace_get(call->keys, call->db, key, entry), entry);
}

static inline bool call_read_peek(struct call *call, struct slice key, struct entry *entry) {
    return call_check_read(call, key, keyspace_peek(call->keys, call->db, key, entry, NULL), entry);
}

static inline bool call_put(struct call *call, struct slice key, struct slice value, int64_t deadline) {
    return call_check(call, keyspace_put(call->keys, call->db, &(struct entry){key, value, deadline}));
}

/* For a value that stays where it is until the command ends. A large one is sent from there if it can be. */
void call_reply_value(struct call *call, struct slice value);

/* The value, or null for a missing key. */
static inline void reply_entry(struct reply *reply, const struct entry *entry) {
    if (entry_exists(entry))
        reply_bulk(reply, entry->value);
    else
        reply_null(reply);
}

/* Where the reply starts, so that a command which fails partway can take back what it wrote. */
static inline size_t call_mark(const struct call *call) {
    return call->reply->bytes.length;
}

/* Like call_check, but first takes back everything since `mark`. */
bool call_check_from(struct call *call, size_t mark, enum status status);

/* Whether the reply so far fitted. A command that returns a value it then destroys asks this first; if not,
 * it just returns, and the dispatcher replies. */
static inline bool call_reply_fits(const struct call *call) {
    return !call->reply->bytes.failed;
}

/* For a command with many keys: call it before looking up argv[at]. */
void call_prefetch_keys(struct call *call, size_t at);

/* An argument as MONITOR and SLOWLOG may show it. */
struct slice call_public_argument(const struct call *call, size_t at);

/* Replies with text that was built in `text`, and frees that. */
void call_reply_text(struct call *call, struct buffer *text);

/* A command's name as messages spell it. */
struct upper_case_name {
    char text[32];
};
struct upper_case_name upper_case_name(struct slice name);
