/* Which files a start would recover from: a base, and the segments of the log that follow it. The base is
 * dump.fks, or else the snapshot that was last restored. */
#pragma once

#include "storage/log/directory.h"
#include "storage/log/recovery.h"

/* Only the functions below change it. */
struct manifest {
    uint64_t dump_id; /* of the dump.fks that was loaded or saved; 0 for none */
    struct restored {
        uint64_t sequence; /* 0 when the base is dump.fks */
        uint64_t snapshot_id;
    } restored;
    uint64_t base_bytes;

    bool may_have_segments;  /* even with the log off */
    uint64_t first_sequence; /* of the segment that follows the base */
    uint64_t last_sequence;  /* of any segment that was begun */
};

struct manifest manifest_after_recovery(const struct recovery *recovery);

struct file_name manifest_base_name(const struct manifest *manifest);

/* 0 when recovery would start from no data. */
uint64_t manifest_base_id(const struct manifest *manifest);

/* Before a segment is made, since even an attempt that fails may leave one. */
void manifest_expect_segment(struct manifest *manifest);
void manifest_add_segment(struct manifest *manifest, uint64_t sequence);

/* For a directory with no segments: adds the one that follows the base, and returns its number. */
uint64_t manifest_add_first_segment(struct manifest *manifest);

/* `sequence` is that of the one segment that is left, or 0. */
void manifest_note_checkpoint(struct manifest *manifest, uint64_t snapshot_id, uint64_t bytes,
                              uint64_t sequence);
void manifest_note_restore(struct manifest *manifest, struct restored restored, uint64_t bytes);

/* Only if the base does not depend on dump.fks. */
void manifest_forget_dump(struct manifest *manifest);
