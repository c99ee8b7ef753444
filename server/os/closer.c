#include "server/os/closer.h"

#include <stdlib.h>
#include <unistd.h>

#include "server/server.h"

struct closing {
    uv_work_t work;
    int fd;
    struct frozen *file;
};

static void close_now(struct closing *closing) {
    if (closing->file)
        frozen_close(closing->file);
    else
        close(closing->fd);
}

static void close_on_worker(uv_work_t *work) {
    close_now(CONTAINER_OF(work, struct closing, work));
}

static void after_closing(uv_work_t *work, int status) {
    (void)status;
    free(CONTAINER_OF(work, struct closing, work));
}

static void close_later(struct server *server, struct closing what) {
    struct closing *closing = server->stopped ? NULL : malloc(sizeof *closing);
    if (!closing) {
        close_now(&what);
        return;
    }
    *closing = what;
    uv_queue_work(&server->loop, &closing->work, close_on_worker, after_closing);
}

void closer_close(struct server *server, int fd) {
    close_later(server, (struct closing){.fd = fd});
}

static void dispose_later(struct frozen *file, void *server) {
    close_later(server, (struct closing){.file = file});
}

void closer_adopt_snapshot(struct server *server, struct frozen *file) {
    file->dispose = dispose_later;
    file->dispose_context = server;
}
