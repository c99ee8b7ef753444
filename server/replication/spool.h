/* A file that the loop appends to and a worker writes. It holds two buffers' worth, and then has no room
 * until the disk has caught up. */
#pragma once

#include "server/os/closer.h"
#include "server/os/warm_read.h"

struct spool;

/* The file is a draft in this directory. NULL on failure. */
struct spool *spool_create(struct io *io, struct closer *closer, int directory, struct error *error);

/* Lets any write finish on its own. Harmless for NULL. */
void spool_destroy(struct spool *spool);

bool spool_has_room(const struct spool *spool);
void spool_append(struct spool *spool, struct slice bytes);
uint64_t spool_size(const struct spool *spool);
size_t spool_memory(const struct spool *spool);

/* Reports any failure since it was made. */
bool spool_check(const struct spool *spool, struct error *error);

/* Writes what is left. True once all is in the file, which the caller may then take over. */
bool spool_settle(struct spool *spool);
struct draft spool_take_file(struct spool *spool);

/* Appends to `out` some of the bytes that have not been read back yet, of which there are some. */
enum warm_read spool_read_back(struct spool *spool, struct buffer *out);
bool spool_is_read_back(const struct spool *spool);
