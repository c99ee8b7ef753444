/* Where a snapshot's reader gathers large collections. Their parts arrive in any order, and mixed with all
 * else, but a file needs each in one piece. Keeping them in a scratch file means that the reader never has to
 * leave a part in the queue, and so never holds up writes for the sake of order. */
#pragma once

#include "storage/file.h"

struct spool {
    int directory;
    struct draft file; /* made when first needed */
    uint64_t size;
    size_t open_count; /* of the collections that have parts in it */
};

/* One collection's. All zeros is none. */
struct spooled {
    struct buffer parts;
    uint64_t bytes;
};

struct spool spool_in(int directory);
void spool_close(struct spool *spool);

/* `offset` is where the bytes belong among the collection's elements. */
bool spool_add(struct spool *spool, struct spooled *spooled, uint64_t offset, struct slice bytes,
               struct error *error);

/* Sends all of its `count` elements to the sink as the flat value of `entry`, and gives their space back. */
bool spool_deliver(struct spool *spool, struct spooled *spooled, unsigned db, struct entry entry,
                   uint64_t count, struct entry_sink sink, struct error *error);
