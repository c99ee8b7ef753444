#include "server/os/warm_read.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

struct warming {
    struct io_task task;
    struct warm_reader *reader; /* NULL once it has stopped */
    int fd;                     /* its own, since the reader's may be closed meanwhile */
    struct extent extent;
};

/* Any error is left for the loop's read to meet. */
static void read_and_discard(struct io_task *task) {
    struct warming *warming = CONTAINER_OF(task, struct warming, task);
    char bytes[32 * KIB];
    for (uint64_t done = 0; done < warming->extent.length; done += sizeof bytes)
        if (!file_read_at(warming->fd, bytes, MIN(warming->extent.length - done, sizeof bytes),
                          warming->extent.offset + done))
            break;
    close(warming->fd);
}

static void after_warming(struct io_task *task) {
    struct warming *warming = CONTAINER_OF(task, struct warming, task);
    if (warming->reader) {
        warming->reader->warming = NULL;
        warming->reader->is_warm = true;
    }
    free(warming);
}

static bool start_warming(struct warm_reader *reader, int fd, struct extent extent) {
    struct warming *warming = malloc(sizeof *warming);
    if (!warming) return false;
    *warming = (struct warming){
        {.work = read_and_discard, .done = after_warming}, reader, fcntl(fd, F_DUPFD_CLOEXEC, 0), extent};
    if (warming->fd < 0) {
        free(warming);
        return false;
    }
    reader->warming = warming;
    reader->io->submit(reader->io, &warming->task);
    return true;
}

enum warm_read warm_read(struct warm_reader *reader, int fd, char *to, struct extent extent) {
    if (reader->warming) return WARM_READ_LATER;
    if (!reader->is_warm) {
        ssize_t got = preadv2(fd, &(struct iovec){to, extent.length}, 1, (off_t)extent.offset, RWF_NOWAIT);
        if (got == (ssize_t)extent.length) return WARM_READ_DONE;
        /* Some file systems cannot tell, and are read on the spot. */
        bool is_cold = got >= 0 || errno == EAGAIN;
        if (is_cold && start_warming(reader, fd, extent)) return WARM_READ_LATER;
    }
    reader->is_warm = false;
    return file_read_at(fd, to, extent.length, extent.offset) ? WARM_READ_DONE : WARM_READ_FAILED;
}

void warm_reader_stop(struct warm_reader *reader) {
    if (reader->warming) reader->warming->reader = NULL;
    reader->warming = NULL;
}
