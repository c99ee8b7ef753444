/* Reads a DUMP payload: a type and a value, then the version and a checksum. */
#pragma once

#include "storage/rdb/collections.h"

/* Must not move while it is open. */
struct rdb_payload {
    enum value_type type;
    struct error cause; /* of RDB_BAD_DATA; it may be empty */

    struct input input;
    struct rdb_decoder decoder;
    const struct rdb_encoding *encoding;
    struct buffer scratch;
};

enum rdb_restore { RDB_RESTORED, RDB_BAD_FOOTER, RDB_BAD_DATA, RDB_NO_MEMORY };

struct rdb_terms {
    size_t most_bytes; /* a payload may be compressed; past this, unless it is 0, memory counts as having run
                          out */
    bool may_lack_checksum; /* newer servers send their replicas a zero in its place */
};

/* Finds the type. The bytes are borrowed. Close the payload whatever the result. */
enum rdb_restore rdb_payload_open(struct rdb_payload *payload, struct slice bytes, struct rdb_terms terms);
void rdb_payload_close(struct rdb_payload *payload);

/* One of these comes next, by the type. */

/* *value is good until the close. */
enum rdb_restore rdb_restore_string(struct rdb_payload *payload, struct slice *value);

/* The editor's collection is empty, and of that type. Any failure of the editor gives RDB_NO_MEMORY. */
enum rdb_restore rdb_restore_collection(struct rdb_payload *payload, struct editor *editor);
