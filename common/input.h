/* Buffered reading from a pipe, a file or memory, with look-ahead. */
#pragma once

#include <sys/types.h>

#include "common/buffer.h"

struct input {
    int fd; /* borrowed; -1 for memory */
    /* If set, stands in for read(2) on `fd`. */
    ssize_t (*source)(void *context, char *to, size_t room);
    void *context;
    struct slice rest; /* read and not yet taken */
    struct buffer buffer;
    uint64_t taken;
    bool ended;
    int failure; /* an errno value, or 0 */
};

static inline struct input input_from_fd(int fd) {
    return (struct input){.fd = fd, .rest = SLICE("")};
}

static inline struct input input_from_source(ssize_t (*source)(void *context, char *to, size_t room),
                                             void *context) {
    return (struct input){.fd = -1, .source = source, .context = context, .rest = SLICE("")};
}

static inline struct input input_from_memory(struct slice bytes) {
    return (struct input){.fd = -1, .rest = bytes, .ended = true};
}

void input_deinit(struct input *input);

bool input_fill(struct input *input, size_t count);

/* Reads until `rest` has `count` bytes, which may move it. False if the input ends or fails first. Memory
 * grows with the bytes that arrive, not with `count`. */
static inline bool input_need(struct input *input, size_t count) {
    return LIKELY(input->rest.length >= count) || input_fill(input, count);
}

static inline struct slice input_take(struct input *input, size_t count) {
    struct slice bytes = {input->rest.data, count};
    input->rest = slice_after(input->rest, count);
    input->taken += count;
    return bytes;
}
