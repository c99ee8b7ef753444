/* Reads hashes, sets, sorted sets and lists, in each encoding that Redis and Valkey have had. */
#pragma once

#include "storage/rdb/format.h"
#include "storage/rdb/templates.h"

struct rdb_encoding;

/* NULL unless that version has the code, for one of these types. */
const struct rdb_encoding *rdb_encoding_of(struct rdb_version version, uint64_t code);
enum value_type rdb_type_of(const struct rdb_encoding *encoding);

/* Where a collection's elements go, and what reading them needs. Everything is borrowed. */
struct rdb_destination {
    struct editor *editor;           /* of an empty collection of the encoding's type */
    struct rdb_templates *templates; /* NULL for a DUMP payload */
    struct buffer *scratch;
    size_t most_bytes; /* past which the collection counts as running out of memory; 0 for no limit */
};

/* Whatever goes wrong, in the editor too, becomes the decoder's problem. The collection may be left empty.
 * Returns whether any member had a deadline of its own, which the editor did not get. */
bool rdb_read_collection(struct rdb_decoder *decoder, const struct rdb_encoding *encoding,
                         struct rdb_destination to);
