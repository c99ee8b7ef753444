/* Work on the keyspace that no request asks for: eviction, expiry, resizing, thawing and giving memory back.
 * Only between commands. */
#pragma once

#include <stdbool.h>

struct executor;

/* Sets the keyspace's clock for the steps that follow. False if none is wanted. */
bool upkeep_prepare(struct executor *executor);

/* One bounded step. False when there was nothing to do. */
bool upkeep_step(struct executor *executor);

bool upkeep_is_wanted(const struct executor *executor);

/* Does the upkeep that writes have earned, so that no load can outrun it. */
void upkeep_keep_pace(struct executor *executor);
