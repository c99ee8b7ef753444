#include "server/net/outbox.h"

#include <assert.h>
#include <stdlib.h>

struct part {
    struct list link;
    struct buffer bytes;
    size_t sent;
};

static struct part *first_part(const struct outbox *outbox) {
    return CONTAINER_OF(outbox->parts.next, struct part, link);
}

void outbox_init(struct outbox *outbox) {
    *outbox = (struct outbox){0};
    list_init(&outbox->parts);
}

void outbox_clear(struct outbox *outbox) {
    while (outbox->unsent_bytes > 0) outbox_advance(outbox, outbox_front(outbox).length);
}

bool outbox_add(struct outbox *outbox, struct buffer *buffer, size_t sent, size_t end) {
    assert(sent < end && end <= buffer->length);
    struct part *part = malloc(sizeof *part);
    if (!part) return false;
    buffer->length = end;
    buffer_shrink(buffer, end);
    *part = (struct part){.bytes = *buffer, .sent = sent};
    *buffer = (struct buffer){.limit = buffer->limit};
    list_append(&outbox->parts, &part->link);
    outbox->unsent_bytes += part->bytes.length - sent;
    outbox->memory += part->bytes.length;
    return true;
}

struct slice outbox_front(const struct outbox *outbox) {
    return slice_after(buffer_slice(&first_part(outbox)->bytes), first_part(outbox)->sent);
}

void outbox_advance(struct outbox *outbox, size_t sent) {
    struct part *part = first_part(outbox);
    part->sent += sent;
    outbox->unsent_bytes -= sent;
    if (part->sent < part->bytes.length) return;
    outbox->memory -= part->bytes.length;
    list_pop(&outbox->parts);
    buffer_release(&part->bytes);
    free(part);
}
