/* Writes a snapshot from a stream of entries, in any order, in memory that does not grow with their size.
 *
 * Records go straight to a draft file, and the index is built once they are all there. The file gets its
 * name only when it is whole and durable; whatever fails before that leaves nothing behind. */
#pragma once

#include <stdatomic.h>

#include "storage/entry.h"
#include "storage/position.h"
#include "storage/random.h"

enum on_duplicate { DUPLICATE_FAILS, DUPLICATE_KEEP_FIRST, DUPLICATE_KEEP_LAST };

struct builder_options {
    int directory; /* borrowed, like the pointers */
    struct random *random;
    uint64_t id;              /* 0 to draw one */
    int64_t instant_ms;       /* the time that the snapshot's clock is stopped at */
    uint64_t log_sequence;    /* see struct frozen_header */
    struct position position; /* the same */
    enum on_duplicate on_duplicate;
    bool hides_keys;              /* from errors, which a server will print */
    const atomic_bool *cancelled; /* may be NULL */
};

struct builder_summary {
    uint64_t keys, duplicates, file_size;
    bool refused_duplicate; /* why builder_finish failed */
};

struct builder;

struct builder *builder_create(const struct builder_options *options, struct error *error);
void builder_destroy(struct builder *builder);

/* Neither of these may be called once one has failed, or the builder has finished. With no name, the file
 * stays a draft. */
bool builder_add(struct builder *builder, unsigned db, const struct entry *entry, struct error *error);
bool builder_finish(struct builder *builder, const char *name, struct error *error);

/* The file being written. */
const struct draft *builder_draft(const struct builder *builder);

/* After it has finished with no name: the caller takes the draft over. */
struct draft builder_take_draft(struct builder *builder);

struct entry_sink builder_sink(struct builder *builder);
struct builder_summary builder_summary(const struct builder *builder);
