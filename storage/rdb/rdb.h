/* Redis's and Valkey's RDB files and DUMP payloads, as far as strings go. */
#pragma once

#include "common/input.h"
#include "storage/entry.h"

#define RDB_MAGIC "REDIS"
#define RDB_VALKEY_MAGIC "VALKEY"

enum rdb_other_type {
    RDB_LIST,
    RDB_SET,
    RDB_ZSET,
    RDB_HASH,
    RDB_STREAM,
    RDB_ARRAY,
    RDB_PATH_HASH,
    RDB_MODULE,
    RDB_FUNCTION,
    RDB_OTHER_TYPES
};

/* Redis's append-only file is an RDB and the commands that came after it. */
enum rdb_commands {
    RDB_NO_COMMANDS,
    RDB_COMMANDS_FOLLOW,    /* in the same file, as before Redis 7 */
    RDB_COMMANDS_ELSEWHERE, /* it is the RDB of a multi-part one, whose other files may hold some */
};

struct rdb_summary {
    enum rdb_commands commands;
    uint64_t expired;
    uint64_t others[RDB_OTHER_TYPES];
    bool was_importing_slots; /* then it holds some keys of another node of its cluster */
};

/* Sends the strings that have not expired by `now_ms` to `sink`, and counts the rest. Reads any version,
 * up to a code that it does not know. The checksum comes last, so what the sink got may be used only after a
 * true return. Refuses an append-only file. */
bool rdb_read(struct input *input, int64_t now_ms, struct entry_sink sink, struct rdb_summary *summary,
              struct error *error);

/* The same, but takes the start of an append-only file too, and leaves that to the caller to judge. */
bool rdb_read_without_commands(struct input *input, int64_t now_ms, struct entry_sink sink,
                               struct rdb_summary *summary, struct error *error);

/* False, with advice, unless there are no commands. */
bool rdb_refuse_commands(enum rdb_commands commands, struct error *error);

/* Whether an input goes on as the commands of an append-only file do. Takes nothing from it. */
bool rdb_commands_are_next(struct input *input);

/* Words the other types' counts as "2 hash, 1 list". False when there are none. */
bool rdb_describe_others(const struct rdb_summary *summary, struct error *description);

/* Makes an RDB file in pieces. The caller may take bytes out of `out` between calls. */
struct rdb_writer {
    struct buffer *out;
    uint64_t crc;
    int64_t db; /* the one selected, or -1 */
};

struct rdb_writer rdb_write_start(struct buffer *out);
void rdb_write_entry(struct rdb_writer *writer, unsigned db, const struct entry *entry);
void rdb_write_end(struct rdb_writer *writer);

void rdb_serialize(struct buffer *out, struct slice value);

enum rdb_restore {
    RDB_RESTORED,
    RDB_BAD_FOOTER,
    RDB_BAD_DATA,
    RDB_NOT_A_STRING,
    RDB_UNKNOWN_CODE,
    RDB_NO_MEMORY
};

/* *value borrows from the payload or from `scratch`. With RDB_UNKNOWN_CODE, it is that one byte. */
enum rdb_restore rdb_restore(struct slice payload, struct buffer *scratch, struct slice *value);
