/* How large a table's node array is kept, for the table's own files. */
#pragma once

#include "storage/live/table.h"

#define FIRST_NODE_BYTES (32 * sizeof(struct node))

/* The node array's size for `count` keys: in steps of an eighth at first, later of one huge page. */
static inline size_t node_bytes_for(size_t count) {
    size_t bytes = (count + 1) * sizeof(struct node);
    if (bytes >= 4 * HUGE_PAGE_BYTES) return round_up(bytes, HUGE_PAGE_BYTES);
    return MAX(bytes + bytes / 8, FIRST_NODE_BYTES);
}
