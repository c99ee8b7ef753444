/* Builds one database's two-level index from its sorted hashes. For builder.c alone. */
#pragma once

#include <stdatomic.h>

#include "storage/frozen/format.h"
#include "storage/frozen/sorter.h"

enum index_result {
    INDEX_BUILT,
    INDEX_REDRAW, /* these functions will not do for these records */
    INDEX_FAILED,
};

struct index_request {
    int fd;
    uint64_t salt;
    /* Gives the keys, functions and index_offset; gets the slots and the counts of draws. */
    struct frozen_table *table;
    struct sorter *sorter;
    struct spill *spill;
    const atomic_bool *cancelled; /* may be NULL */
    /* Told of records with equal hashes, which no second function could separate. Their keys are usually
     * equal too. A false return fails the build. */
    bool (*on_twins)(void *context, uint64_t earlier_offset, uint64_t later_offset, struct error *error);
    void *context;
};

enum index_result index_build(const struct index_request *request, struct error *error);
