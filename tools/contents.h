/* What a value holds, whatever its form and the order of its bytes. The entries have their whole values, and
 * the assembler is working space. */
#pragma once

#include "storage/collection/assembler.h"

/* Both are false when memory has run out. */

/* For entries of one type. */
bool contents_compare(struct assembler *assembler, const struct entry *a, const struct entry *b,
                      bool *are_equal);

/* What no checksum shows, since the file's writer would be to blame. */
struct flaws {
    size_t repeats; /* elements with an earlier one's member, where none may have it */
    bool is_out_of_order;
};

/* If there are any, the assembler is left with the collection as it should have been. */
bool contents_find_flaws(struct assembler *assembler, const struct entry *entry, struct flaws *flaws);
