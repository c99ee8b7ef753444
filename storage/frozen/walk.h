/* A snapshot's records in file order. A walk reads through the descriptor, not the mapping: it needs no
 * index, gets the kernel's read-ahead, and can run on any thread. */
#pragma once

#include "storage/frozen/search.h"

struct frozen_walk {
    const struct frozen_header *header;
    struct frozen *gated; /* if the caller sets it, reads go through that file's gate */
    uint64_t offset;      /* of the next record; the caller may set it */
    struct file_window window;
    struct buffer value;
};

/* The descriptor and the header are borrowed. */
struct frozen_walk frozen_walk_start(int fd, const struct frozen_header *header);
void frozen_walk_stop(struct frozen_walk *walk);

/* STATUS_MISSING at the end. The record is borrowed until the next call, and an outlying value is not
 * loaded. After a failure `offset` is where it was. */
enum status frozen_walk_next(struct frozen_walk *walk, struct frozen_record *record);

static inline enum status frozen_walk_load_value(struct frozen_walk *walk, struct frozen_record *record) {
    return frozen_load_value(walk->window.fd, walk->header, record, &walk->value);
}

/* Words a failed read of the file `name`, at an offset or with 0 at an unknown one. Returns false. */
bool frozen_explain(enum status status, const char *name, uint64_t offset, struct error *error);

/* Sends every record to `sink`, except those that `wanted` declines. That may be NULL, is given the sink's
 * context, and may change the record's database. */
bool frozen_stream(int fd, const struct frozen_header *header, const char *name,
                   bool (*wanted)(void *context, struct frozen_record *record), struct entry_sink sink,
                   struct error *error);
