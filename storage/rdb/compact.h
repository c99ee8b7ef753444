/* Reads the forms in which Redis packs a small collection into one string. Each is a run of items.
 *
 * Every length, count and link is checked, and a wrong one becomes the decoder's problem. Some can be checked
 * only at the end, so the items may be used only if there is no problem once they have all been taken. */
#pragma once

#include "common/number.h"
#include "storage/rdb/decoder.h"

enum rdb_compact { RDB_LISTPACK, RDB_ZIPLIST, RDB_ZIPMAP, RDB_INTSET };

struct rdb_items {
    struct rdb_decoder *decoder;
    enum rdb_compact form;
    struct slice whole, rest;
    uint64_t taken, stated; /* counts of items; the second is UINT64_MAX if the header does not say */
    size_t last_size;       /* of the item before, in a ziplist */
    size_t width;           /* of each, in an intset */
};

/* Reads the string. The items borrow from it, as rdb_read_string describes. */
struct rdb_items rdb_read_items(struct rdb_decoder *decoder, enum rdb_compact form, struct buffer *scratch);

/* False at the end, or if there is a problem. An integer is spelt out in `digits`. */
bool rdb_items_next(struct rdb_items *items, char digits[INT64_TEXT_MAX], struct slice *item);
