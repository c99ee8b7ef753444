/* Gathers one database's (hash, record offset) pairs and returns them grouped by the top bits of the hash.
 *
 * Past a fixed number they are kept in a scratch file, so memory stays near a sixteenth of a byte per key,
 * and each group is small enough to be indexed within the processor's cache. */
#pragma once

#include "storage/file.h"

enum { SORTER_GROUP_BITS = 8, SORTER_GROUPS = 1 << SORTER_GROUP_BITS };

struct placed_key {
    uint64_t hash, offset;
};

/* Shared by the sorters of one build. The file is made when first needed. */
struct spill {
    int directory;
    struct draft file;
    uint64_t size;
    struct buffer grouped;
};

/* All zeros is an empty sorter. */
struct sorter {
    struct buffer gathered; /* of struct placed_key */
    struct buffer runs;     /* where each batch lies in the scratch file */
};

struct spill spill_in(int directory);
void spill_close(struct spill *spill);

bool sorter_add(struct sorter *sorter, struct spill *spill, struct placed_key key, struct error *error);

/* Ends the adding. *groups is 1 if everything is still in memory, and otherwise SORTER_GROUPS. */
bool sorter_finish(struct sorter *sorter, struct spill *spill, size_t *groups, struct error *error);

/* Appends a group's pairs to `out`. */
bool sorter_read_group(const struct sorter *sorter, const struct spill *spill, size_t group,
                       struct buffer *out, struct error *error);

void sorter_deinit(struct sorter *sorter);
