/* A read-only view of a file that someone else may shorten or rewrite at any moment.
 *
 * Bytes are only ever copied out, so what the caller verifies is what it then uses. Touching a page that
 * the file no longer has raises SIGBUS. The handler then replaces the whole view with zeros and marks it
 * lost, and reads go through the descriptor from then on, where a short file is an ordinary error.
 *
 * One thread at a time may use a mapping. */
#pragma once

#include <signal.h>
#include <stdatomic.h>

#include "storage/file.h"

struct mapping {
    int fd; /* borrowed */
    char *bytes;
    size_t size;
    volatile sig_atomic_t lost;
};

/* For the signal handler, which has no other way to learn whose fault it is handling. */
extern _Thread_local struct mapping *mapping_being_read;

/* Never fails: a file that cannot be mapped is read through its descriptor. */
void mapping_open(struct mapping *mapping, int fd, size_t size);
void mapping_close(struct mapping *mapping);

static inline bool mapping_read(struct mapping *mapping, void *to, size_t length, uint64_t offset) {
    if (UNLIKELY(offset > mapping->size || length > mapping->size - offset)) return false;
    if (LIKELY(!mapping->lost)) {
        mapping_being_read = mapping;
        atomic_signal_fence(memory_order_seq_cst);
        memcpy(to, mapping->bytes + offset, length);
        atomic_signal_fence(memory_order_seq_cst);
        mapping_being_read = NULL;
        if (LIKELY(!mapping->lost)) return true;
    }
    return file_read_at(mapping->fd, to, length, offset);
}

/* The offset may be anything, since a prefetch cannot fault. */
static inline void mapping_prefetch(const struct mapping *mapping, uint64_t offset) {
    prefetch((const void *)((uintptr_t)mapping->bytes + offset));
}
