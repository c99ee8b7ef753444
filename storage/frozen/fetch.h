/* Brings what the gate wants into the system's cache, on any thread. A key takes up to four reads, each of
 * which tells what the next is. */
#pragma once

#include "storage/frozen/search.h"

/* All zeros is one that has not begun. */
struct fetching {
    enum fetch_stage {
        FETCH_NOT_BEGUN,
        FETCH_BUCKET,
        FETCH_SLOT,
        FETCH_FIRST_BYTES,
        FETCH_HEAD,
        FETCH_LAST
    } stage;
    struct frozen_search search;
    struct extent asked; /* what it is waiting for */
    uint64_t arrived;    /* of those bytes */
    bool goes_on_to_value;

    /* The result. Damage is no failure: whoever reads the bytes next finds it. */
    struct extent extents[4]; /* that have been read */
    size_t count;
    int failure; /* an errno value, or 0 */
};

enum fetch_progress {
    FETCH_ENDED,
    FETCH_ASKED,   /* the system is reading its next bytes */
    FETCH_STALLED, /* it cannot go on without waiting */
};

/* If what it had asked for has come, asks for what is next. With `may_wait` it waits for that to come. */
enum fetch_progress fetch_advance(struct fetching *fetching, const struct want *want, bool may_wait);

/* Reads, and waits for, what opening a snapshot reads. Whatever is wrong is left for the opening to find. */
void fetch_for_opening(int directory, const char *name);
