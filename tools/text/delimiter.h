/* Which character parts a file's cells. */
#pragma once

#include "tools/text/csv.h"

/* Unless `csv` has a delimiter, gives it the one that the file declares or that splits its first rows best.
 * `likely` is 0, or what the file's name suggests. Fails if two fit equally well. */
bool delimiter_choose(struct csv *csv, char likely, struct error *error);

/* For messages, in the plural. */
const char *delimiter_name(char delimiter);
