#include "server/net/ring.h"

#include <liburing.h>
#include <stdlib.h>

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

bool ring_send_all(struct ring *ring, struct ring_send *sends, size_t count) {
    for (size_t i = 0; i < count; i++) {
        struct io_uring_sqe *request = io_uring_get_sqe(&ring->uring);
        size_t length = sends[i].bytes.length < INT32_MAX ? sends[i].bytes.length : INT32_MAX;
        io_uring_prep_send(request, sends[i].fd, sends[i].bytes.data, length, MSG_DONTWAIT | MSG_NOSIGNAL);
        io_uring_sqe_set_data(request, &sends[i]);
        sends[i].result = -EAGAIN;
    }
    int submitted = io_uring_submit(&ring->uring);
    for (int finished = 0; finished < submitted;) {
        struct io_uring_cqe *completion;
        int result = io_uring_wait_cqe(&ring->uring, &completion);
        if (result == -EINTR) continue;
        if (result != 0) return false;
        ((struct ring_send *)io_uring_cqe_get_data(completion))->result = completion->res;
        io_uring_cqe_seen(&ring->uring, completion);
        finished++;
    }
    return submitted == (int)count;
}
