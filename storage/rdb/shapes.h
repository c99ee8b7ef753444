/* Passes over what Firn does not keep of an RDB: values of other types, and metadata. */
#pragma once

#include "storage/rdb/decoder.h"
#include "storage/rdb/format.h"
#include "storage/rdb/rdb.h"

/* What follows a type or an opcode is described by a shape, with a letter for each field:
 *     s string   l length   4, 8 that many bytes   f a float as text   m a module's fields
 *     a an array's elements   T a hash template   t a template's number, and a value for each field
 *     (...) a count, then that many of what is inside */
struct rdb_other {
    enum rdb_other_type type;
    const char *shape; /* NULL if it occurs only in DUMP payloads */
};

/* Each is NULL if that version has no such code, as far as Firn knows. */
const struct rdb_other *rdb_other_of(struct rdb_version version, uint64_t code);
const char *rdb_shape_of_metadata(struct rdb_version version, uint64_t opcode);

/* The hash templates seen so far. All zeros is none; release the buffer when done. */
struct rdb_templates {
    struct buffer list;
    bool is_sorted;
};

/* `templates` may be NULL for a shape that has none. */
void rdb_skip_shape(struct rdb_decoder *decoder, struct rdb_templates *templates, const char *shape);
