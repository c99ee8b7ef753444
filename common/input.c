#include "common/input.h"

#include <errno.h>
#include <unistd.h>

#define READ_BYTES (256 * KIB)

void input_deinit(struct input *input) {
    buffer_release(&input->buffer);
}

static ssize_t read_some(const struct input *input, char *to) {
    return input->source ? input->source(input->context, to, READ_BYTES) : read(input->fd, to, READ_BYTES);
}

bool input_fill(struct input *input, size_t count) {
    if (input->ended) return false;
    struct buffer *buffer = &input->buffer;
    buffer_drop_front(buffer, buffer->length - input->rest.length);
    while (buffer->length < count && !input->ended) {
        errno = ENOMEM;
        ssize_t got = buffer_reserve(buffer, READ_BYTES) ? read_some(input, buffer_end(buffer)) : -1;
        if (got > 0) buffer->length += (size_t)got;
        if (got < 0 && errno != EINTR) input->failure = errno;
        input->ended = got == 0 || input->failure != 0;
    }
    input->rest = buffer_slice(buffer);
    return buffer->length >= count;
}
