/* How many keys of each type a snapshot has. */
#pragma once

#include "storage/frozen/frozen.h"

struct type_counts {
    uint64_t keys[VALUE_TYPES];
};

/* Reads the head of every record. */
bool count_types(const struct frozen *file, struct type_counts *counts, struct error *error);

/* Words the counts of collections as "2 hash, 1 list". False when there are none. */
bool describe_collections(const struct type_counts *counts, struct error *description);
