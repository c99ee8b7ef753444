/* Reads a file on the loop without waiting for the disk. Bytes that are not cached are first read by a
 * worker, whose end makes the loop turn, and the caller asks again. */
#pragma once

#include "server/os/io.h"
#include "storage/file.h"

struct warm_reader {
    struct io *io;
    struct warming *warming; /* NULL unless a worker is at it */
    bool is_warm;            /* it has just been */
};

enum warm_read { WARM_READ_DONE, WARM_READ_LATER, WARM_READ_FAILED /* errno says why */ };

enum warm_read warm_read(struct warm_reader *reader, int fd, char *to, struct extent extent);

/* Lets any worker finish on its own. */
void warm_reader_stop(struct warm_reader *reader);
