/* Matching for KEYS, SCAN and pattern subscriptions. */
#pragma once

#include "common/slice.h"

/* Redis's patterns: *, ?, [set], [^set], [a-z] and backslash escapes. Takes O(pattern * text) at worst. */
bool glob_matches(struct slice pattern, struct slice text);

/* The same for a name that is in lower case, with the pattern in any case. The pattern is cut at 128 bytes.
 */
bool glob_matches_lower_case(struct slice pattern, struct slice name);
