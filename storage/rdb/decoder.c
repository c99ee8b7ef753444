#include "storage/rdb/decoder.h"

#include <lzf.h>

#include "common/number.h"
#include "storage/entry.h"
#include "storage/rdb/format.h"

enum { LZF_BEST_RATIO = 88, SKIPPED_AT_ONCE = 64 * KIB }; /* three bytes can stand for 264 */

void rdb_reject(struct rdb_decoder *decoder, const char *problem) {
    if (!decoder->problem) decoder->problem = problem;
}

void rdb_run_out_of_memory(struct rdb_decoder *decoder) {
    if (!decoder->problem) decoder->out_of_memory = true;
    rdb_reject(decoder, "out of memory");
}

struct slice rdb_read_bytes(struct rdb_decoder *decoder, size_t count) {
    if (!decoder->problem && !input_need(decoder->input, count)) rdb_reject(decoder, "it ends too soon");
    if (decoder->problem) return SLICE("");
    struct slice bytes = input_take(decoder->input, count);
    decoder->crc = rdb_crc(decoder->crc, bytes);
    return bytes;
}

uint64_t rdb_read_le(struct rdb_decoder *decoder, size_t width) {
    struct slice bytes = rdb_read_bytes(decoder, width);
    return load_le(bytes.data, bytes.length);
}

void rdb_skip_bytes(struct rdb_decoder *decoder, uint64_t count) {
    while (count > 0 && !decoder->problem)
        count -= rdb_read_bytes(decoder, MIN(count, SKIPPED_AT_ONCE)).length;
}

static uint64_t finish_length(struct rdb_decoder *decoder, uint64_t first) {
    if (first < RDB_LENGTH_14) return first;
    if (first < RDB_LENGTH_32) return (first - RDB_LENGTH_14) << 8 | rdb_read_le(decoder, 1);
    if (first == RDB_LENGTH_32) return __builtin_bswap32((uint32_t)rdb_read_le(decoder, 4));
    if (first == RDB_LENGTH_64) return __builtin_bswap64(rdb_read_le(decoder, 8));
    rdb_reject(decoder, "a length is malformed");
    return 0;
}

uint64_t rdb_read_length(struct rdb_decoder *decoder) {
    return finish_length(decoder, rdb_read_le(decoder, 1));
}

static size_t within_limit(struct rdb_decoder *decoder, uint64_t length) {
    if (length > MAX_STRING_BYTES) rdb_reject(decoder, "a string is longer than 512 MB");
    return decoder->problem ? 0 : length;
}

bool rdb_reserve(struct rdb_decoder *decoder, struct buffer *buffer, size_t size) {
    if (!decoder->problem && !buffer_reserve(buffer, size)) rdb_run_out_of_memory(decoder);
    return !decoder->problem;
}

static bool is_integer_form(uint64_t first) {
    return first >= RDB_STRING_INT8 && first < RDB_STRING_LZF;
}

struct slice rdb_read_string(struct rdb_decoder *decoder, struct buffer *scratch) {
    uint64_t first = rdb_read_le(decoder, 1);
    buffer_rewind(scratch, 0);
    if (is_integer_form(first)) {
        size_t width = (size_t)1 << (first - RDB_STRING_INT8);
        int64_t number = rdb_signed(rdb_read_le(decoder, width), 8 * width);
        if (rdb_reserve(decoder, scratch, INT64_TEXT_MAX))
            buffer_extend_to(scratch, format_int64(scratch->data, number));
    } else if (first == RDB_STRING_LZF) {
        size_t packed_length = within_limit(decoder, rdb_read_length(decoder)),
               length = within_limit(decoder, rdb_read_length(decoder));
        struct slice packed = rdb_read_bytes(decoder, packed_length);
        bool plausible = length > 0 && length <= packed.length * LZF_BEST_RATIO;
        if (plausible && rdb_reserve(decoder, scratch, length))
            scratch->length =
                lzf_decompress(packed.data, (unsigned)packed.length, scratch->data, (unsigned)length);
        if (!plausible || scratch->length != length) rdb_reject(decoder, "a compressed string is malformed");
    } else {
        return rdb_read_bytes(decoder, within_limit(decoder, finish_length(decoder, first)));
    }
    return buffer_slice(scratch);
}

void rdb_skip_string(struct rdb_decoder *decoder) {
    uint64_t first = rdb_read_le(decoder, 1);
    if (is_integer_form(first)) {
        rdb_skip_bytes(decoder, (size_t)1 << (first - RDB_STRING_INT8));
    } else if (first == RDB_STRING_LZF) {
        uint64_t packed_length = rdb_read_length(decoder);
        rdb_read_length(decoder);
        rdb_skip_bytes(decoder, packed_length);
    } else {
        rdb_skip_bytes(decoder, finish_length(decoder, first));
    }
}
