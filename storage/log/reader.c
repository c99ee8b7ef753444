#include "storage/log/reader.h"

#include <sys/stat.h>

bool log_reader_open(struct log_reader *reader, int fd, const char *name, struct error *error) {
    char bytes[LOG_HEADER_BYTES];
    struct stat status;
    if (fstat(fd, &status) != 0 || !file_read_at(fd, bytes, sizeof bytes, 0))
        return errno == ENODATA ? fail(error, "%s is too short to be a Firn write log", name)
                                : fail_errno(error, "cannot read %s", name);
    struct log_header header;
    if (!log_header_decode(bytes, &header, error)) return fail(error, "%s %s", name, error->text);
    *reader = log_reader_after_header(fd, (uint64_t)status.st_size, &header);
    return true;
}

struct log_reader log_reader_after_header(int fd, uint64_t size, const struct log_header *header) {
    return (struct log_reader){.header = *header,
                               .window = {.fd = fd, .end = size, .read_ahead = 256 * KIB},
                               .offset = LOG_HEADER_BYTES};
}

void log_reader_close(struct log_reader *reader) {
    buffer_release(&reader->window.buffer);
}

static bool peek(struct log_reader *reader, uint64_t offset, size_t length, struct slice *bytes) {
    enum status status = file_window_peek(&reader->window, offset, length, bytes);
    if (status == STATUS_NO_MEMORY) errno = ENOMEM;
    return status == STATUS_OK;
}

static bool find_next_frame(struct log_reader *reader) {
    for (reader->resume = reader->offset + 1; reader->resume + LOG_FRAME_HEADER_BYTES <= reader->window.end;
         reader->resume++) {
        struct slice bytes;
        struct log_frame frame;
        if (!peek(reader, reader->resume, LOG_FRAME_HEADER_BYTES, &bytes)) return false;
        if (log_frame_decode(bytes.data, &frame, reader->header.salt, reader->resume)) return true;
    }
    reader->resume = reader->window.end;
    return true;
}

/* A crash leaves the last write short, or leaves zeros where the disk never got its end. A bad frame that
 * has a sound one after it, or that is all there, was damaged later. */
static enum log_read judge(struct log_reader *reader, const struct log_frame *frame, bool header_is_sound) {
    if (!find_next_frame(reader)) return LOG_READ_FAILED;
    if (reader->resume < reader->window.end) return LOG_READ_DAMAGED;
    struct slice rest;
    if (!peek(reader, reader->offset, reader->window.end - reader->offset, &rest)) return LOG_READ_FAILED;
    struct slice payload = slice_after(rest, LOG_FRAME_HEADER_BYTES);
    if (header_is_sound)
        return rest.data[LOG_FRAME_HEADER_BYTES + frame->length - 1] == 0 ? LOG_READ_TORN : LOG_READ_DAMAGED;
    bool is_all_there = (frame->length == payload.length && rest.data[rest.length - 1] != 0) ||
                        log_payload_is_sound(frame, payload, reader->header.salt);
    return is_all_there ? LOG_READ_DAMAGED : LOG_READ_TORN;
}

static bool decode_payload(struct log_reader *reader, uint32_t kind, struct slice *payload) {
    if (kind != LOG_FRAME_LINEAGE) return log_count_effects(*payload) != SIZE_MAX;
    bool is_sound = lineage_decode(*payload, &reader->lineage);
    payload->length = 0;
    return is_sound;
}

static enum log_read read_frame(struct log_reader *reader, enum log_frame_kind *kind, struct slice *payload) {
    uint64_t left = reader->window.end - reader->offset;
    if (left < LOG_FRAME_HEADER_BYTES) return left == 0 ? LOG_READ_END : LOG_READ_TORN;
    struct slice bytes;
    struct log_frame frame;
    if (!peek(reader, reader->offset, LOG_FRAME_HEADER_BYTES, &bytes)) return LOG_READ_FAILED;
    if (!log_frame_decode(bytes.data, &frame, reader->header.salt, reader->offset))
        return judge(reader, &frame, false);
    if (frame.length > left - LOG_FRAME_HEADER_BYTES) return LOG_READ_TORN;

    if (!peek(reader, reader->offset, LOG_FRAME_HEADER_BYTES + frame.length, &bytes)) return LOG_READ_FAILED;
    *payload = slice_after(bytes, LOG_FRAME_HEADER_BYTES);
    if (!log_payload_is_sound(&frame, *payload, reader->header.salt) ||
        !decode_payload(reader, frame.kind, payload))
        return judge(reader, &frame, true);
    *kind = (enum log_frame_kind)frame.kind;
    reader->offset += bytes.length;
    return LOG_READ_FRAME;
}

/* Reads on from a first part to the last, and notes where that ends. */
static enum log_read find_last_part(struct log_reader *reader) {
    for (;;) {
        enum log_frame_kind kind;
        struct slice payload;
        uint64_t start = reader->offset;
        enum log_read result = read_frame(reader, &kind, &payload);
        if (result != LOG_READ_FRAME) return result == LOG_READ_END ? LOG_READ_TORN : result;
        if (kind == LOG_FRAME_MIDDLE_PART) continue;
        if (kind != LOG_FRAME_LAST_PART) {
            reader->resume = start;
            return LOG_READ_DAMAGED;
        }
        reader->whole_to = reader->offset;
        return LOG_READ_FRAME;
    }
}

enum log_read log_reader_next(struct log_reader *reader, enum log_frame_kind *kind, struct slice *payload) {
    uint64_t start = reader->offset;
    enum log_read result = read_frame(reader, kind, payload);
    if (result != LOG_READ_FRAME || !log_frame_is_part(*kind) || start < reader->whole_to) return result;
    if (*kind == LOG_FRAME_FIRST_PART) {
        result = find_last_part(reader);
    } else { /* its first part was lost */
        reader->resume = reader->offset;
        result = LOG_READ_DAMAGED;
    }
    reader->offset = start;
    return result == LOG_READ_FRAME ? read_frame(reader, kind, payload) : result;
}
