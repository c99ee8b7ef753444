/* Making an edit again from its effect. */
#pragma once

#include "storage/collection/editor.h"

/* Whether an edit's effect from outside is well formed. The others below need it to be. */
bool redo_is_sound(const struct effect *effect);

/* The type that it makes if its key is missing, or TYPE_STRING if it then does nothing. */
enum value_type redo_new_type(const struct effect *effect);

/* For the effect of a range. */
uint64_t redo_range_count(const struct effect *effect);

bool redo_suits(const struct effect *effect, enum value_type type);

/* For a collection that it suits. A repair may have lost earlier effects, so a position may be one that the
 * collection lacks: that part of the edit is left out. */
void redo(struct editor *editor, const struct effect *effect);
