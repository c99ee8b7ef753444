/* Brings a keyspace back from a data directory.
 *
 * Recovery starts at the newest segment that follows either the present dump.fks or a restored snapshot, and
 * replays it and the segments that carry on from it. With no segments, dump.fks alone is the data. Files
 * that this makes obsolete are removed and a torn tail is cut off. Anything else that is amiss is an error,
 * and then no segment or snapshot is touched. */
#pragma once

#include <stdatomic.h>

#include "storage/keyspace/keyspace.h"
#include "storage/log/writer.h"

/* What another thread may see of a load, and do to it. */
struct load_status {
    _Atomic uint64_t total_bytes, loaded_bytes;
    atomic_bool cancelled;
};

struct recovery_options {
    /* Told of what an operator should know but need not act on. */
    void (*warn)(void *context, const char *text);
    void *context;
    struct load_status *status;
    enum recovery_access {
        RECOVERY_WRITES,
        RECOVERY_ONLY_READS,    /* so it changes no data file, and `log` is not for appending */
        RECOVERY_BESIDE_WRITER, /* the same, and the log is another server's, so it is passed over */
        RECOVERY_FINDS_NOTHING, /* the snapshot is another server's too */
    } access;
    bool log_is_off; /* so segments that are marked as replayed are passed over */
};

enum { RECALLED_SEGMENTS = 8 };

struct recovery {
    struct recovery_options options; /* given */

    bool has_dump;
    uint64_t dump_id, base_bytes;
    struct log_header first; /* of the segment that recovery started from; its sequence is 0 if none */
    uint64_t last_sequence;  /* of any segment that is left */
    bool passed_over_log;
    struct log_writer log; /* the last segment replayed, ready for appending; closed if none. The caller's. */
    uint64_t log_bytes, replayed_effects;

    struct lineage lineage; /* spoiled, and with no history, if a repair has left anything out */
    /* For the last few segments that were replayed, by their numbers: the bytes of effects before each. */
    uint64_t effect_bytes, effect_bytes_before[RECALLED_SEGMENTS];
};

bool recover(int directory, struct keyspace *keys, struct recovery *recovery, struct error *error);

/* Marks the segments that were replayed, for a server that will neither add to them nor replace them. */
bool recovery_mark_replayed(int directory, const struct recovery *recovery, struct error *error);
