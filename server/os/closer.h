/* Closes files on a worker. Unmapping a large file is slow, and so is closing the last descriptor of one that
 * has been deleted. */
#pragma once

#include "server/os/io.h"

struct draft;
struct frozen;

/* It must outlive the snapshots that it adopts. */
struct closer {
    struct io *io; /* NULL unless it is running */
};

void closer_start(struct closer *closer, struct io *io);

/* From then on, files are closed on the spot. */
void closer_stop(struct closer *closer);

void closer_close(struct closer *closer, int fd);

/* As draft_close. */
void closer_close_draft(struct closer *closer, struct draft *draft);

/* Makes the snapshot's last release close it in that way. */
void closer_adopt_snapshot(struct closer *closer, struct frozen *file);
