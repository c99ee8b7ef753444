/* Passes over what Firn does not keep of an RDB: values of other types, and metadata. */
#pragma once

#include "storage/rdb/decoder.h"
#include "storage/rdb/format.h"
#include "storage/rdb/rdb.h"

/* What follows a type or an opcode is described by a shape, with a letter for each field:
 *     s string   l length   4, 8 that many bytes   m a module's fields   a an array's elements
 *     (...) a count, then that many of what is inside */
struct rdb_other {
    enum rdb_other_type type;
    const char *shape;
};

/* Each is NULL if that version has no such code, as far as Firn knows. */
const struct rdb_other *rdb_other_of(struct rdb_version version, uint64_t code);
const char *rdb_shape_of_metadata(struct rdb_version version, uint64_t opcode);

const char *rdb_name_of_other(enum rdb_other_type type);

void rdb_skip_shape(struct rdb_decoder *decoder, const char *shape);
