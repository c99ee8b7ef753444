/* Reading and writing part of a string, at a cost that does not depend on the rest of it. */
#pragma once

#include "server/execute/key_events.h"

/* These four fail the call exactly when they are false. */

/* For the entry of a peek, which may be that of a missing key. */
static inline bool call_check_is_string(struct call *call, const struct entry *entry) {
    return entry->type == TYPE_STRING || call_check(call, STATUS_WRONG_TYPE);
}

/* Whether a write may end this far into a string. */
bool call_check_write_end(struct call *call, uint64_t end);

/* Like call_read, but leaves a large frozen value in its file, for call_read_on. */
bool call_open_string(struct call *call, struct slice key, struct entry *entry);

/* Gives the first of the bytes from `first` up to `end`, which are within the value: all of them if they are
 * in memory, and at least one. `entry` is from the latest lookup. The part lasts until the next read. */
bool call_read_on(struct call *call, struct slice key, const struct entry *entry, size_t first, size_t end,
                  struct slice *part);

/* keyspace_patch, but it makes a key that is missing. */
enum status patch_or_create(struct call *call, struct slice key, size_t offset, struct slice bytes);
