#include "server/os/closer.h"

#include <stdlib.h>
#include <unistd.h>

#include "storage/frozen/frozen.h"

struct closing {
    struct io_task task;
    int fd;
    struct frozen *file;
};

void closer_start(struct closer *closer, struct io *io) {
    closer->io = io;
}

void closer_stop(struct closer *closer) {
    closer->io = NULL;
}

static void close_now(struct io_task *task) {
    struct closing *closing = CONTAINER_OF(task, struct closing, task);
    if (closing->file)
        frozen_close(closing->file);
    else
        close(closing->fd);
}

static void after_closing(struct io_task *task) {
    free(CONTAINER_OF(task, struct closing, task));
}

static void close_later(struct closer *closer, struct closing what) {
    struct closing *closing = closer->io ? malloc(sizeof *closing) : NULL;
    if (!closing) {
        close_now(&what.task);
        return;
    }
    *closing = what;
    closing->task = (struct io_task){.work = close_now, .done = after_closing};
    closer->io->submit(closer->io, &closing->task);
}

void closer_close(struct closer *closer, int fd) {
    close_later(closer, (struct closing){.fd = fd});
}

void closer_close_draft(struct closer *closer, struct draft *draft) {
    if (draft->fd < 0) return;
    draft_drop_name(draft);
    closer_close(closer, draft->fd);
    draft->fd = -1;
}

static void dispose_later(struct frozen *file, void *closer) {
    close_later(closer, (struct closing){.file = file});
}

void closer_adopt_snapshot(struct closer *closer, struct frozen *file) {
    file->dispose = dispose_later;
    file->dispose_context = closer;
}
