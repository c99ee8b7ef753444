/* Matching for KEYS, SCAN and pattern subscriptions. */
#pragma once

#include "base/slice.h"

/* Redis's patterns: *, ?, [set], [^set], [a-z] and backslash escapes. Takes O(pattern * text) at worst. */
bool glob_matches(struct slice pattern, struct slice text);
