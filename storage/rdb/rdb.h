/* Redis's and Valkey's RDB files and DUMP payloads. restore.h reads the payloads. */
#pragma once

#include "common/input.h"
#include "common/words.h"
#include "storage/collection/collection.h"
#include "storage/collection/pieces.h"

#define RDB_MAGIC "REDIS"
#define RDB_VALKEY_MAGIC "VALKEY"

/* What Firn lacks. */
enum rdb_other_type {
    RDB_HASH_WITH_DEADLINES,
    RDB_SET_WITH_DEADLINES,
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
    uint64_t expired, empty; /* keys that were left out, as Redis leaves them out */
    struct {
        uint64_t count;
        struct excerpt first_key; /* empty unless the type alone does not tell which keys are meant */
    } others[RDB_OTHER_TYPES];
    int64_t stream_db;        /* that its replication stream had selected, if it says; or 0 */
    bool was_importing_slots; /* then it holds some keys of another node of its cluster */
};

/* Sends `sink` the keys that Firn can hold and that have not expired by `now_ms`, and counts the rest. Reads
 * any version, up to a code that it does not know. The checksum comes last, so what the sink got may be used
 * only after a true return. Refuses an append-only file. */
bool rdb_read(struct input *input, int64_t now_ms, struct entry_sink sink, struct rdb_summary *summary,
              struct error *error);

/* The same, but takes the start of an append-only file too, and leaves that to the caller to judge. */
bool rdb_read_without_commands(struct input *input, int64_t now_ms, struct entry_sink sink,
                               struct rdb_summary *summary, struct error *error);

/* False, with advice, unless there are no commands. */
bool rdb_refuse_commands(enum rdb_commands commands, struct error *error);

/* Whether an input goes on as the commands of an append-only file do. Takes nothing from it. */
bool rdb_commands_are_next(struct input *input);

/* Words the other types' counts as "2 stream, 1 module". False when there are none. */
bool rdb_describe_others(const struct rdb_summary *summary, bool hides_keys, struct error *description);

/* Makes an RDB file in pieces. The caller may take bytes out of `out` between calls. */
struct rdb_writer {
    struct buffer *out;
    uint64_t crc;
    int64_t db; /* the one selected, or -1 */
};

struct rdb_writer rdb_write_start(struct buffer *out);
void rdb_write_piece(struct rdb_writer *writer, const struct piece *piece);
void rdb_write_end(struct rdb_writer *writer);

/* Each appends a DUMP payload. */
void rdb_dump_string(struct buffer *out, struct slice value);
void rdb_dump_collection(struct buffer *out, const struct collection *collection);
