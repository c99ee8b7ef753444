/* Sums over all the databases, at a cost that does not grow with their number. A change only marks its
 * database as stale, and the next reader of a sum counts the stale ones again. */
#pragma once

#include "common/bytes.h"
#include "storage/entry.h"

enum { DATABASES_PER_GROUP = 64 };

/* Of live tables. Every field is a plain sum. */
struct tally {
    size_t keys, with_deadline;
    size_t record_bytes_with_deadline;
    size_t table_bytes, table_bytes_reserved; /* apart from the records */
};

struct census {
    struct tally total, groups[MAX_DATABASES / DATABASES_PER_GROUP];
    uint16_t stale[MAX_DATABASES];
    size_t stale_count;
    uint64_t may_need_upkeep[MAX_DATABASES / 64]; /* a bit for each database */
};
