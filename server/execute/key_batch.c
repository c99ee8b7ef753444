#include "server/execute/key_batch.h"

#include <stdlib.h>

#include "storage/checksum.h"

static bool is_same(const struct key_batch *batch, struct recalled_key recalled, struct slice key) {
    if (recalled.end == 0 || recalled.length != key.length) return false;
    const char *line_end = batch->bulks.bytes.data + recalled.end - strlen("\r\n");
    return slice_equals((struct slice){line_end - key.length, key.length}, key);
}

void key_batch_add(struct key_batch *batch, struct slice key) {
    struct recalled_key *recalled = &batch->recalled[checksum(key.data, key.length, 0) % KEY_BATCH_RECALLED];
    if (is_same(batch, *recalled, key)) return;
    reply_bulk(&batch->bulks, key);
    if (batch->bulks.bytes.failed) return;
    *recalled = (struct recalled_key){batch->bulks.bytes.length, key.length};
    batch->count++;
}

void key_batch_destroy(struct key_batch *batch) {
    if (batch) buffer_release(&batch->bulks.bytes);
    free(batch);
}
