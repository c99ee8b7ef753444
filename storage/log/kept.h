/* Segments that a checkpoint has replaced, and that are kept for replicas. They are renamed to
 * firn-N-OFFSET.backlog, which recovery ignores. Nothing depends on them, so a failure only loses one. */
#pragma once

#include "storage/log/directory.h"
#include "storage/log/format.h"

enum { MOST_KEPT_SEGMENTS = 16 };

struct kept_segment {
    uint64_t sequence;
    uint64_t start; /* the offset of its first effect, in the history */
};

/* Oldest first. */
struct kept_segments {
    size_t count;
    struct kept_segment items[MOST_KEPT_SEGMENTS];
};

struct file_name kept_segment_name(struct kept_segment segment);

/* Gives these segments their new names, and removes any other that was kept. */
void kept_segments_keep_only(int directory, const struct kept_segments *kept);

/* Those that lead without a gap to the segment `next`, by their names. */
struct kept_segments kept_segments_before(int directory, struct kept_segment next);

/* Opens a segment that has all its frames, up to the one that ends it; or returns -1. */
int segment_open_ended(int directory, struct file_name name, struct log_header *header, uint64_t *size);
