/* Reads the frames of one segment of the write log. */
#pragma once

#include "storage/file.h"
#include "storage/log/format.h"
#include "storage/log/lineage.h"

enum log_read {
    LOG_READ_FRAME,
    LOG_READ_END,     /* of the file */
    LOG_READ_TORN,    /* what is left is a write that a crash cut short */
    LOG_READ_DAMAGED, /* this frame was once whole */
    LOG_READ_FAILED,  /* errno says why */
};

struct log_reader {
    struct log_header header;
    struct file_window window;
    uint64_t offset;        /* of the next frame */
    uint64_t resume;        /* after LOG_READ_DAMAGED: the next sound frame's offset, or the file's size */
    uint64_t whole_to;      /* the parts before this offset belong to a unit that is all there */
    struct lineage lineage; /* from the latest frame of that kind, whose payload is given as empty */
};

/* The descriptor is borrowed. After a failure the reader need not be closed. */
bool log_reader_open(struct log_reader *reader, int fd, const char *name, struct error *error);

/* For a header that the caller has found by other means. */
struct log_reader log_reader_after_header(int fd, uint64_t size, const struct log_header *header);
void log_reader_close(struct log_reader *reader);

/* The payload is borrowed until the next call. `offset` moves only past a frame that is returned, and every
 * effect in such a frame is well-formed. A part of a unit is returned only if the whole unit is sound. */
enum log_read log_reader_next(struct log_reader *reader, enum log_frame_kind *kind, struct slice *payload);
