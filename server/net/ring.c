#include "server/net/ring.h"

#include <libaio.h>
#include <liburing.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/macros.h"

#ifndef IORING_SETUP_SUBMIT_ALL /* liburing before 2.2 has no name for it, but passes it to the kernel */
#define IORING_SETUP_SUBMIT_ALL (1U << 7)
#endif

struct ring {
    io_context_t aio; /* NULL when `uring` is the one in use */
    struct io_uring uring;
};

static struct ring *open_uring(void) {
    struct ring *ring = calloc(1, sizeof *ring);
    /* SUBMIT_ALL also rules out kernels before 5.18, some of which ignore MSG_DONTWAIT here. */
    if (ring && io_uring_queue_init(RING_CAPACITY, &ring->uring, IORING_SETUP_SUBMIT_ALL) == 0) return ring;
    free(ring);
    return NULL;
}

static struct ring *open_aio(void) {
    struct ring *ring = calloc(1, sizeof *ring);
    if (ring && io_setup(RING_CAPACITY, &ring->aio) == 0) return ring;
    free(ring);
    return NULL;
}

static bool transfer_gives(struct ring **ring, enum ring_direction direction, int fd, struct slice bytes,
                           ssize_t expected) {
    struct ring_transfer transfer = {fd, bytes, 0};
    ring_transfer_all(ring, direction, &transfer, 1);
    return *ring && transfer.result == expected;
}

/* The ring if it works on sockets, or else NULL. That it could be set up proves nothing: gVisor's AIO, for
 * one, then fails each transfer as if the connection had broken. */
static struct ring *keep_if_working(struct ring *ring) {
    int ends[2];
    bool works = false;
    if (ring && socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) == 0) {
        char received[2] = {0};
        struct slice room = {received, sizeof received};
        works = transfer_gives(&ring, RING_SEND, ends[0], SLICE("x"), 1) &&
                transfer_gives(&ring, RING_RECEIVE, ends[1], room, 1) && received[0] == 'x' &&
                transfer_gives(&ring, RING_RECEIVE, ends[1], room, -EAGAIN);
        close(ends[0]);
        close(ends[1]);
    }
    if (works) return ring;
    ring_destroy(ring);
    return NULL;
}

struct ring *ring_create(bool may_use_uring, bool may_use_aio) {
    struct ring *ring = may_use_uring ? keep_if_working(open_uring()) : NULL;
    if (!ring && may_use_aio) ring = keep_if_working(open_aio());
    return ring;
}

void ring_destroy(struct ring *ring) {
    if (ring && ring->aio)
        io_destroy(ring->aio);
    else if (ring)
        io_uring_queue_exit(&ring->uring);
    free(ring);
}

bool ring_uses_aio(const struct ring *ring) {
    return ring->aio != NULL;
}

size_t ring_least_batch(const struct ring *ring) {
    return ring->aio ? 3 : 2; /* AIO takes a second call for the results */
}

static void *writable(struct slice bytes) {
    return (void *)(uintptr_t)bytes.data;
}

static bool transfer_by_uring(struct io_uring *uring, enum ring_direction direction,
                              struct ring_transfer *transfers, size_t count) {
    for (struct ring_transfer *transfer = transfers; transfer < transfers + count; transfer++) {
        struct io_uring_sqe *request = io_uring_get_sqe(uring);
        size_t length = MIN(transfer->bytes.length, INT32_MAX);
        if (direction == RING_SEND)
            io_uring_prep_send(request, transfer->fd, transfer->bytes.data, length,
                               MSG_DONTWAIT | MSG_NOSIGNAL);
        else
            io_uring_prep_recv(request, transfer->fd, writable(transfer->bytes), length, MSG_DONTWAIT);
        io_uring_sqe_set_data(request, transfer);
    }

    int submitted = io_uring_submit(uring);
    for (int finished = 0; finished < submitted;) {
        struct io_uring_cqe *completion;
        int result = io_uring_wait_cqe(uring, &completion);
        if (result == -EINTR) continue;
        if (result != 0) return false;
        ((struct ring_transfer *)io_uring_cqe_get_data(completion))->result = completion->res;
        io_uring_cqe_seen(uring, completion);
        finished++;
    }
    return submitted == (int)count;
}

/* AIO was made for disks. On a socket it simply does the read or write before io_submit returns. */
static bool transfer_by_aio(io_context_t aio, enum ring_direction direction, struct ring_transfer *transfers,
                            size_t count) {
    struct iocb requests[RING_CAPACITY], *listed[RING_CAPACITY];
    for (size_t i = 0; i < count; i++) {
        size_t length = MIN(transfers[i].bytes.length, INT32_MAX);
        if (direction == RING_SEND)
            io_prep_pwrite(&requests[i], transfers[i].fd, writable(transfers[i].bytes), length, 0);
        else
            io_prep_pread(&requests[i], transfers[i].fd, writable(transfers[i].bytes), length, 0);
        requests[i].data = &transfers[i];
        listed[i] = &requests[i];
    }

    int submitted = io_submit(aio, (long)count, listed);
    for (int left = submitted; left > 0;) {
        struct io_event events[RING_CAPACITY];
        int finished = io_getevents(aio, left, left, events, NULL);
        if (finished == -EINTR) continue;
        if (finished < 0) return false;
        for (int i = 0; i < finished; i++)
            ((struct ring_transfer *)events[i].data)->result = (ssize_t)events[i].res;
        left -= finished;
    }
    return submitted == (int)count;
}

void ring_transfer_all(struct ring **ring, enum ring_direction direction, struct ring_transfer *transfers,
                       size_t count) {
    for (size_t i = 0; i < count; i++) transfers[i].result = -EAGAIN;
    if ((*ring)->aio ? transfer_by_aio((*ring)->aio, direction, transfers, count)
                     : transfer_by_uring(&(*ring)->uring, direction, transfers, count))
        return;
    ring_destroy(*ring);
    *ring = NULL;
}
