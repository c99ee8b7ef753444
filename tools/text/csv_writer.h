/* Writes CSV. */
#pragma once

#include "common/buffer.h"

/* Appends a cell, quoted if it has to be. With `as_text`, one that a spreadsheet would run as a formula gets
 * an apostrophe before it; true if it did. */
bool csv_append_cell(struct buffer *out, struct slice cell, bool as_text);
