/* Bringing a large collection from a file into memory, a step at a time. It exists from the start, as a large
 * collection with a source, so its key can be renamed, given a deadline, deleted or frozen meanwhile. */
#pragma once

#include "storage/collection/large.h"
#include "storage/keyspace/keyspace.h"

void loads_init(struct loads *loads);

/* How much memory a flat record will take. It reads the start of the value, and leaves any damage there for
 * the load to report. A request claims only the least, so that whatever fitted before a restart can be read
 * after it; the thaw waits for room for what is likely.
 */
enum status load_measure(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                         struct size_estimate *size);

/* NULL when memory has run out. */
struct large *load_begin(struct keyspace *keys, struct frozen *file, const struct frozen_record *record,
                         size_t bytes);

/* For one that has a source. Finishes the load if that is quick, or if the file's gate lets this thread wait.
 * If not, it goes first in upkeep, and the gate is told that a request awaits it. */
enum status load_await(struct large *large);

/* Keeps an edit from the log for when its elements are all there, which may be at once. False when memory has
 * run out. */
bool load_defer(struct large *large, const struct effect *effect);

/* STATUS_OK unless its last step failed. */
enum status load_failure(const struct large *large, const char **file_name);

bool load_step(struct keyspace *keys);

/* Adds the keys that are live but not yet whole. */
void loads_add_progress(const struct keyspace *keys, struct thaw_progress *progress);
