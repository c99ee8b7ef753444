/* The input is read as a log segment, and what follows its first frame header is replayed as a payload. */
#include <unistd.h>

#include "storage/log/reader.h"
#include "storage/log/replay.h"
#include "tests/fuzz/fuzz.h"

static void read_frames(struct slice bytes) {
    struct error error;
    struct log_reader reader;
    int fd = memory_file(bytes);
    if (log_reader_open(&reader, fd, "fuzz", &error)) {
        enum log_frame_kind kind;
        struct slice payload;
        for (enum log_read result; (result = log_reader_next(&reader, &kind, &payload)) == LOG_READ_FRAME ||
                                   result == LOG_READ_DAMAGED;) {
            REQUIRE(result == LOG_READ_FRAME || reader.resume > reader.offset);
            if (result == LOG_READ_FRAME)
                touch(payload);
            else
                reader.offset = reader.resume;
        }
        log_reader_close(&reader);
    }
    close(fd);
}

/* Up to the first effect that is malformed, or that would rightly take much memory. */
static void replay(struct slice payload) {
    struct slice rest = payload, sound = {payload.data, 0};
    struct effect effect;
    while (rest.length > 0 && log_effect_take(&rest, &effect) && effect.number < MIB)
        sound.length = payload.length - rest.length;
    struct keyspace *keys = keyspace_create(16, random_from_seed(1));
    struct error error;
    uint64_t applied = 0;
    REQUIRE(!replay_payload(keys, sound, &(struct lineage){0}, &applied, &error) ||
            applied == log_count_effects(sound));
    struct buffer key = {0};
    uint64_t cursor = 0;
    for (size_t step = 0; keyspace_scan(keys, 0, &cursor, 1, keep_key, &key) == STATUS_OK && cursor != 0;
         step++)
        exercise_collection(keys, 0, buffer_slice(&key), step);
    buffer_release(&key);
    keyspace_set_time(keys, 1800000000000);
    while (keyspace_upkeep(keys)) {
    }
    keyspace_destroy(keys);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice bytes = {(const char *)data, size};
    read_frames(bytes);
    replay(slice_after(bytes, MIN(size, LOG_HEADER_BYTES + LOG_FRAME_HEADER_BYTES)));
    return 0;
}
