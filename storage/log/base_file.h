/* firn-N.base: the restored snapshot that log segment N follows. It starts as a second name for the user's
 * file, so that a restore takes no longer for a large one, and is later replaced with a copy. */
#pragma once

#include <stdatomic.h>

#include "storage/frozen/frozen.h"

/* Makes the snapshot `name` a base: by a hard link, or failing that by a copy. */
bool base_file_add(int directory, const char *name, uint64_t sequence, struct error *error);

/* Whether it still has another name. */
bool base_file_is_shared(int directory, uint64_t sequence);

/* Replaces a base that is a hard link with a copy, which writing to the other name can no longer harm. */
bool base_file_separate(int directory, uint64_t sequence, uint64_t snapshot_id, const atomic_bool *cancelled,
                        struct error *error);

/* The same for a base that a checkpoint has removed while keys are still read from it. The copy has no name,
 * and the caller closes it; its descriptor is -1 if none was needed. */
bool base_file_separate_unnamed(int directory, const struct frozen *file, const atomic_bool *cancelled,
                                struct draft *copy, struct error *error);
