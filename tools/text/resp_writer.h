/* Writes the commands that make a server hold the given keys, whatever those held before. */
#pragma once

#include "proto/reply.h"
#include "storage/collection/pieces.h"

/* All zeros is a connection that has just been made. */
struct resp_writer {
    unsigned db;
    struct reply arguments; /* the elements of a command that is not full yet */
    size_t argument_count;
};

/* Appends only whole commands, so the caller may take bytes out of `out` between calls. */
void resp_write_piece(struct resp_writer *writer, struct reply *out, const struct piece *piece);
void resp_writer_release(struct resp_writer *writer);
