/* How a snapshot gets a large collection as it was at one instant, while it goes on changing. */
#pragma once

#include "storage/collection/element.h"

/* Each byte of the elements, laid end to end, is handed over once: by a step of the snapshot's walk, or just
 * before it changes. They come in any order. */
struct borrower {
    /* Where to put the `size` bytes that belong at `offset`. NULL once it has given up. */
    char *(*make_room)(struct borrower *borrower, uint64_t offset, size_t size);
    void (*give_up)(struct borrower *borrower); /* memory has run out */
};
