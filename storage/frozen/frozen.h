/* An open snapshot. Opening reads only the header and descriptors; search.h and walk.h read the rest. */
#pragma once

#include "storage/frozen/format.h"
#include "storage/frozen/gate.h"
#include "storage/frozen/mapping.h"

struct frozen {
    int fd;
    struct frozen_header header;
    struct mapping mapping;
    struct residency residency;
    uint64_t mean_record_bytes; /* a guess at how much a lookup will read */
    char name[FILE_NAME_SIZE];  /* for messages */
    unsigned references;
    /* If set, the last release calls this, and it must get frozen_close called. Closing the last handle on
     * a large deleted file is slow. */
    void (*dispose)(struct frozen *file, void *context);
    void *dispose_context;
    struct frozen_table tables[]; /* by ascending database; none is empty */
};

bool frozen_read_header(int fd, const char *name, struct frozen_header *header, struct error *error);

/* Takes over `fd`, also on failure. The caller holds the one reference. */
struct frozen *frozen_open(int fd, const char *name, struct error *error);
void frozen_close(struct frozen *file);
struct frozen *frozen_retain(struct frozen *file);
void frozen_release(struct frozen *file);

/* From now on reads from `fd`, which it takes over: a copy of the same file. No other thread is using the
 * mapping. False, with the old file still in use, when memory or descriptors have run out. */
bool frozen_switch_to_copy(struct frozen *file, int fd);

/* NULL for a database with no keys. */
const struct frozen_table *frozen_table_of(const struct frozen *file, unsigned db);
