/* Changes to a packed collection in a working copy, which has room for PACKED_MOST_BYTES. For editor.c alone.
 */
#pragma once

#include "storage/collection/packed.h"

/* `bytes` is where the collection's `packed` begins. A function with a result changes nothing if the
 * collection would no longer be small. */

enum repack_result { REPACK_ADDED, REPACK_CHANGED, REPACK_SAME, REPACK_TOO_LARGE };

enum repack_result repack_put(struct collection *collection, char *bytes, const struct element *element,
                              const struct encoded *encoded);

/* In a list, in place of `removed` elements. */
bool repack_insert(struct collection *list, char *bytes, size_t position, size_t removed,
                   const struct item *item);

void repack_remove(struct collection *collection, char *bytes, struct slice member);
void repack_remove_range(struct collection *collection, char *bytes, size_t first, size_t count);
