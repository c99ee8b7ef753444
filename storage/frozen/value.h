/* Reading outlying values, whole or in part. Any thread may use the functions that take a descriptor. */
#pragma once

#include "storage/frozen/frozen.h"

/* A whole number of the pieces that have checksums, in either version of the format. */
#define FROZEN_VALUE_STEP (256 * KIB)

/* One value on its way out of a file. The header is borrowed. */
struct value_reader {
    int fd;
    const struct frozen_header *header;
    uint64_t offset; /* of the value */
    size_t length, done;
    uint64_t chain, expected_chain; /* version 1 has one checksum for all the pieces */
};

struct value_reader value_reader_start(int fd, const struct frozen_header *header,
                                       const struct frozen_record *record);

/* Copies the next `count` bytes, which are a multiple of FROZEN_VALUE_STEP or all that are left. The bytes
 * may be used only once the last have been read. */
enum status value_reader_next(struct value_reader *reader, char *to, size_t count);

/* Whether the gate lets these bytes of an outlying value be read, with their checksums. If not it wants them.
 * `start` is where a piece begins. */
bool frozen_may_read_value(struct frozen *file, const struct frozen_record *record, size_t start,
                           size_t length);

/* The same for the pieces around any part of it. */
bool frozen_may_read_part(struct frozen *file, const struct frozen_record *record, size_t start,
                          size_t length);

/* For an outlying value that has been read whole by other means than the next function. */
bool frozen_value_is_sound(const struct entry *entry);

/* Reads a record's value into `scratch` if it is outlying. */
enum status frozen_load_value(int fd, const struct frozen_header *header, struct frozen_record *record,
                              struct buffer *scratch);

/* Space for reading records, which any number of files can share on one thread. All zeros is empty. */
struct frozen_scratch {
    struct buffer head, value;
    uint64_t salt, offset; /* `value` holds checked bytes from this offset of the file with this salt */
};

/* Gives `length` bytes from `start`, all within a record's value. It reads only the pieces that they lie in,
 * and nothing if `scratch` has them. A file of version 1 has to give the whole value. */
enum status frozen_load_part(struct frozen *file, const struct frozen_record *record, size_t start,
                             size_t length, struct frozen_scratch *scratch, struct slice *part);

/* Frees each buffer that has grown past `kept_bytes`. */
void frozen_scratch_trim(struct frozen_scratch *scratch, size_t kept_bytes);
