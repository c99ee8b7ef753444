/* Reads the numbers and strings that RDB files and DUMP payloads are made of.
 *
 * The first failure sticks, and every read after it gives zero or nothing. So a grammar reads straight
 * through, and only loops need to ask whether all is still well. */
#pragma once

#include "common/input.h"

struct rdb_decoder {
    struct input *input;
    uint64_t crc;        /* of all that was read */
    const char *problem; /* NULL while all is well */
    bool out_of_memory;
};

void rdb_reject(struct rdb_decoder *decoder, const char *problem);
void rdb_run_out_of_memory(struct rdb_decoder *decoder);

/* Makes room in `buffer` for `size` more bytes. False if there is a problem, this one or an earlier. */
bool rdb_reserve(struct rdb_decoder *decoder, struct buffer *buffer, size_t size);

/* The bytes borrow from the input until the next read. */
struct slice rdb_read_bytes(struct rdb_decoder *decoder, size_t count);
uint64_t rdb_read_le(struct rdb_decoder *decoder, size_t width);
uint64_t rdb_read_length(struct rdb_decoder *decoder);

/* The string borrows from the input until the next read, or from `scratch`. */
struct slice rdb_read_string(struct rdb_decoder *decoder, struct buffer *scratch);

void rdb_skip_bytes(struct rdb_decoder *decoder, uint64_t count);
void rdb_skip_string(struct rdb_decoder *decoder);

/* The value of a two's complement number of 1 to 64 bits. */
static inline int64_t rdb_signed(uint64_t number, size_t bits) {
    uint64_t sign = (uint64_t)1 << (bits - 1);
    return (int64_t)((number ^ sign) - sign);
}
