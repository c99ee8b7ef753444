/* How much backlog is kept, and in which files. */
#pragma once

#include "server/persist/history.h"

struct recovery;

struct retention {
    struct backlog_demand demand;
    int64_t scratch_retry_us;
    bool reported_no_scratch, reported_no_space;
};

/* At a start: puts into the backlog the segments before the one that the log carries on in. */
void retention_recover(struct persistence *persistence, const struct recovery *recovery);

/* Between units: drops what is no longer wanted, and with the log off sees to a scratch file. */
void retention_review(struct persistence *persistence);

/* For a checkpoint: those of the segments before this one that it must rename and not remove. */
struct kept_segments retention_keep_before(struct persistence *persistence, uint64_t sequence);
