/* Brings a keyspace back from a data directory.
 *
 * Recovery starts at the newest segment that follows either the present dump.fks or a restored snapshot, and
 * replays it and the segments that carry on from it. With no segments, dump.fks alone is the data. Files
 * that this makes obsolete are removed and a torn tail is cut off. Anything else that is amiss is an error,
 * and then no segment or snapshot is touched. */
#pragma once

#include "storage/keyspace/keyspace.h"
#include "storage/log/writer.h"

struct recovery {
    /* Given: told of what an operator should know but need not act on. */
    void (*warn)(void *context, const char *text);
    void *context;

    bool has_dump;
    uint64_t dump_id, base_bytes;
    struct log_header first; /* of the segment that recovery started from; its sequence is 0 if none */
    struct log_writer log;   /* the last segment, ready for appending; closed if none. The caller's. */
    uint64_t log_bytes, replayed_effects;
};

bool recover(int directory, struct keyspace *keys, struct recovery *recovery, struct error *error);
