/* Redis's hash templates: lists of fields that a file gives once, for hashes that then give only values. */
#pragma once

#include "storage/collection/assembler.h"
#include "storage/rdb/decoder.h"

/* Those of one file, as a hash from number to fields. All zeros is none; it must not move once it has any. */
struct rdb_templates {
    struct assembler assembler;
    struct editor *by_number;
};

void rdb_templates_release(struct rdb_templates *templates);

/* Reads what follows RDB_OP_HASH_TEMPLATE. */
void rdb_read_template(struct rdb_decoder *decoder, struct rdb_templates *templates, struct buffer *scratch);

/* These give fields as a run of items, which item_take reads. */

/* Good until the next use of `templates`, which may be NULL for none. */
struct slice rdb_find_template(struct rdb_decoder *decoder, struct rdb_templates *templates, uint64_t number);

/* A DUMP payload carries its template with it. The result borrows from `fields`, which is empty. */
struct slice rdb_read_own_template(struct rdb_decoder *decoder, struct buffer *fields,
                                   struct buffer *scratch);
