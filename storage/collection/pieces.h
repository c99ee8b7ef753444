/* Turns a stream of entries into one of strings and single elements, so that a collection can be written out
 * in another format without ever being in memory whole. */
#pragma once

#include "storage/collection/element.h"

/* A string is one piece, and a collection has one for each element. It is borrowed for the call. */
struct piece {
    unsigned db;
    const struct entry *entry; /* with the bytes of its value only if that is a string */
    struct element element;
    uint64_t number, count; /* from 1, among the pieces of its entry */
};

static inline bool piece_is_first(const struct piece *piece) {
    return piece->number == 1;
}

static inline bool piece_is_last(const struct piece *piece) {
    return piece->number == piece->count;
}

struct piece_sink {
    bool (*add)(void *context, const struct piece *piece, struct error *error);
    void *context;
};

/* The result borrows `pieces`. */
struct entry_sink sink_in_pieces(struct piece_sink *pieces);
