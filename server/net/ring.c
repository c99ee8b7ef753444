#include "server/net/ring.h"

#include <liburing.h>
#include <stdlib.h>

#include "base/macros.h"

struct ring {
    struct io_uring uring;
};

struct ring *ring_create(void) {
    struct ring *ring = malloc(sizeof *ring);
    /* SUBMIT_ALL also rules out kernels before 5.18, some of which ignore MSG_DONTWAIT here. */
    if (ring && io_uring_queue_init(RING_CAPACITY, &ring->uring, IORING_SETUP_SUBMIT_ALL) == 0) return ring;
    free(ring);
    return NULL;
}

void ring_destroy(struct ring *ring) {
    if (ring) io_uring_queue_exit(&ring->uring);
    free(ring);
}

static bool collect(struct io_uring *uring, int submitted) {
    for (int finished = 0; finished < submitted;) {
        struct io_uring_cqe *completion;
        int result = io_uring_wait_cqe(uring, &completion);
        if (result == -EINTR) continue;
        if (result != 0) return false;
        ((struct ring_transfer *)io_uring_cqe_get_data(completion))->result = completion->res;
        io_uring_cqe_seen(uring, completion);
        finished++;
    }
    return true;
}

void ring_transfer_all(struct ring **ring, enum ring_direction direction, struct ring_transfer *transfers,
                       size_t count) {
    struct io_uring *uring = &(*ring)->uring;
    for (struct ring_transfer *transfer = transfers; transfer < transfers + count; transfer++) {
        struct io_uring_sqe *request = io_uring_get_sqe(uring);
        size_t length = MIN(transfer->bytes.length, INT32_MAX);
        if (direction == RING_SEND)
            io_uring_prep_send(request, transfer->fd, transfer->bytes.data, length,
                               MSG_DONTWAIT | MSG_NOSIGNAL);
        else
            io_uring_prep_recv(request, transfer->fd, (void *)(uintptr_t)transfer->bytes.data, length,
                               MSG_DONTWAIT);
        io_uring_sqe_set_data(request, transfer);
        transfer->result = -EAGAIN;
    }
    int submitted = io_uring_submit(uring);
    if (collect(uring, submitted) && submitted == (int)count) return;
    ring_destroy(*ring);
    *ring = NULL;
}
