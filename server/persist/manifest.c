#include "server/persist/manifest.h"

#include <assert.h>

struct manifest manifest_after_recovery(const struct recovery *recovery) {
    struct manifest manifest = {.dump_id = recovery->dump_id,
                                .base_bytes = recovery->base_bytes,
                                .may_have_segments = recovery->last_sequence > 0,
                                .first_sequence = recovery->first.sequence,
                                .last_sequence = recovery->last_sequence};
    if (recovery->first.origin == LOG_AFTER_RESTORE)
        manifest.restored = (struct restored){recovery->first.sequence, recovery->first.snapshot_id};
    return manifest;
}

struct file_name manifest_base_name(const struct manifest *manifest) {
    uint64_t sequence = manifest->restored.sequence;
    return sequence ? base_name(sequence) : (struct file_name){DUMP_FILE};
}

uint64_t manifest_base_id(const struct manifest *manifest) {
    return manifest->restored.sequence ? manifest->restored.snapshot_id : manifest->dump_id;
}

void manifest_expect_segment(struct manifest *manifest) {
    manifest->may_have_segments = true;
}

void manifest_add_segment(struct manifest *manifest, uint64_t sequence) {
    manifest->may_have_segments = true;
    manifest->last_sequence = sequence;
}

uint64_t manifest_add_first_segment(struct manifest *manifest) {
    assert(!manifest->may_have_segments);
    manifest->first_sequence = manifest->last_sequence + 1;
    manifest_add_segment(manifest, manifest->first_sequence);
    return manifest->first_sequence;
}

void manifest_note_checkpoint(struct manifest *manifest, uint64_t snapshot_id, uint64_t bytes,
                              uint64_t sequence) {
    assert(sequence == 0 || sequence == manifest->last_sequence);
    manifest->dump_id = snapshot_id;
    manifest->restored = (struct restored){0};
    manifest->base_bytes = bytes;
    manifest->may_have_segments = sequence != 0;
    manifest->first_sequence = sequence;
}

void manifest_note_restore(struct manifest *manifest, struct restored restored, uint64_t bytes) {
    manifest_add_segment(manifest, restored.sequence);
    manifest->restored = restored;
    manifest->base_bytes = bytes;
    manifest->first_sequence = restored.sequence;
}

void manifest_forget_dump(struct manifest *manifest) {
    assert(manifest->restored.sequence || !manifest->dump_id);
    manifest->dump_id = 0;
}
