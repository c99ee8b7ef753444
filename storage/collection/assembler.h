/* Puts collections together one after another, away from any keyspace: for making and checking files. */
#pragma once

#include "storage/collection/editor.h"
#include "storage/live/store.h"

/* Must not move once initialized. */
struct assembler {
    struct random random;
    struct store store;
    struct gatherer gatherer;
    bool has_collection;
    struct buffer value;
};

void assembler_init(struct assembler *assembler);
void assembler_deinit(struct assembler *assembler);

/* Frees the collection before, and gives a gatherer's editor for the next. */
struct editor *assembler_start(struct assembler *assembler, enum value_type type);

/* Starts with the elements of another, which may be flat. The copy can be searched, and has no member twice
 * unless it is a list. NULL when memory has run out. */
struct collection *assembler_copy(struct assembler *assembler, const struct collection *original);

/* Gives `entry` the type, form and value of the collection, which is not empty. The value is good until the
 * next start. False when memory has run out, now or earlier. */
bool assembler_finish(struct assembler *assembler, struct entry *entry);
