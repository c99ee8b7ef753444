#include "server/os/io.h"

#include <errno.h>
#include <unistd.h>

/* In order, so that no file is durable before the one it follows. */
void io_sync_files(struct io_sync *sync) {
    for (size_t i = 0; i < sync->retired_count; i++) {
        if (fdatasync(sync->retired[i]) != 0) sync->failure = errno;
        close(sync->retired[i]);
    }
    if (sync->fd >= 0 && !sync->failure && fdatasync(sync->fd) != 0) sync->failure = errno;
}
