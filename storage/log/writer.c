#include "storage/log/writer.h"

#include <assert.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "storage/file.h"
#include "storage/log/directory.h"
#include "storage/random.h"

/* Units share a frame up to this size: enough to make its header cheap, yet little for damage to take. */
#define FRAME_TARGET_BYTES (4 * KIB)
#define GATHERED_BYTES (1 * MIB)
#define KEPT_BUFFER_BYTES (2 * MIB)

bool log_create(struct log_writer *log, int directory, struct log_header header, struct error *error) {
    struct file_name name = segment_name(header.sequence);
    struct draft draft;
    char bytes[LOG_HEADER_BYTES];
    header.version = LOG_VERSION;
    header.salt = random_from_system().state;
    log_header_encode(bytes, &header);
    *log = LOG_WRITER_CLOSED;
    if (draft_open(&draft, directory, error) &&
        (file_write_at(draft.fd, bytes, sizeof bytes, 0) ||
         fail_errno(error, "cannot write %s", name.text)) &&
        draft_publish(&draft, name.text, error)) {
        *log = (struct log_writer){.fd = draft.fd, .header = header, .size = sizeof bytes};
        return true;
    }
    draft_close(&draft);
    return false;
}

bool log_create_scratch(struct log_writer *log, int directory, struct error *error) {
    struct draft draft;
    *log = LOG_WRITER_CLOSED;
    if (!draft_open_scratch(&draft, directory, error)) return false;
    *log = (struct log_writer){
        .fd = draft.fd, .header = {.salt = random_from_system().state}, .size = LOG_HEADER_BYTES};
    return true;
}

bool log_has_its_length(const struct log_writer *log) {
    assert(log->fd >= 0);
    struct stat status;
    return fstat(log->fd, &status) == 0 && (uint64_t)status.st_size == log->size;
}

bool log_has_its_header(const struct log_writer *log) {
    assert(log->fd >= 0);
    char expected[LOG_HEADER_BYTES], found[LOG_HEADER_BYTES];
    log_header_encode(expected, &log->header);
    return file_read_at(log->fd, found, sizeof found, 0) && memcmp(found, expected, sizeof found) == 0;
}

void log_close(struct log_writer *log) {
    if (log->fd >= 0) close(log->fd);
    buffer_release(&log->pending);
    *log = LOG_WRITER_CLOSED;
}

static bool allocate_to(struct log_writer *log, uint64_t end) {
    assert(log->fd >= 0);
    /* A file system that cannot promise space is still written to; a full disk then shows at the write. */
    if (fallocate(log->fd, FALLOC_FL_KEEP_SIZE, (off_t)log->size, (off_t)(end - log->size)) != 0 &&
        errno != EOPNOTSUPP && errno != ENOSYS)
        return false;
    log->allocated = end;
    return true;
}

bool log_reserve(struct log_writer *log, size_t bytes, struct error *error) {
    if (!log->pending.failed && !buffer_reserve(&log->pending, bytes)) {
        log->pending.failed = false; /* nothing has been lost */
        errno = ENOMEM;
        return fail_errno(error, "cannot buffer the write log");
    }
    uint64_t end = log->size + log->pending.length + bytes;
    return end <= log->allocated || allocate_to(log, end + MIN(end + 64 * KIB, 8 * MIB)) ||
           allocate_to(log, end + 4 * KIB) ||
           fail_errno(error, "cannot extend %s", segment_name(log->header.sequence).text);
}

static bool frame_is_open(const struct log_writer *log) {
    return log->pending.length > log->frame_start;
}

static NEVER_INLINE void open_frame(struct log_writer *log) {
    if (buffer_reserve(&log->pending, LOG_FRAME_HEADER_BYTES)) log->pending.length += LOG_FRAME_HEADER_BYTES;
}

static void close_frame(struct log_writer *log, enum log_frame_kind kind) {
    if (!frame_is_open(log) || log->pending.failed) return;
    size_t length = log->pending.length - log->frame_start - LOG_FRAME_HEADER_BYTES;
    log_frame_encode(log->pending.data + log->frame_start, kind, length, log->header.salt,
                     log->size + log->frame_start);
    log->frame_start = log->pending.length;
}

static NEVER_INLINE void close_effects(struct log_writer *log) {
    close_frame(log, log->is_in_parts ? LOG_FRAME_LAST_PART : LOG_FRAME_EFFECTS);
    log->is_in_parts = false;
}

/* Once effects have been lost, the rest are only thrown away. */
static void write_pending(struct log_writer *log) {
    assert(log->fd >= 0);
    assert(log->pending.failed || !frame_is_open(log)); /* an open frame has no header yet */
    if (log->pending.failed && !log->failure) log->failure = ENOMEM;
    if (!log->failure && !file_write_at(log->fd, log->pending.data, log->pending.length, log->size))
        log->failure = errno;
    if (!log->failure) log->size += log->pending.length;
    log->pending.failed = log->failure != 0;
    log->pending.length = log->frame_start = 0;
}

static NEVER_INLINE void write_early(struct log_writer *log) {
    if (frame_is_open(log)) {
        close_frame(log, log->is_in_parts ? LOG_FRAME_MIDDLE_PART : LOG_FRAME_FIRST_PART);
        log->is_in_parts = true;
    }
    write_pending(log);
}

static inline void prepare_to_append(struct log_writer *log) {
    if (UNLIKELY(log->pending.length >= GATHERED_BYTES)) write_early(log);
    if (!frame_is_open(log)) open_frame(log);
}

size_t log_append(struct log_writer *log, const struct effect *effect) {
    prepare_to_append(log);
    return log_effect_append(&log->pending, effect);
}

/* As many whole effects as are gathered before a write. */
static struct slice take_portion(struct slice *effects) {
    struct slice all = *effects;
    struct effect effect;
    if (all.length <= GATHERED_BYTES) *effects = slice_after(all, all.length);
    while (effects->length > 0 && all.length - effects->length < GATHERED_BYTES)
        log_effect_take(effects, &effect);
    return (struct slice){all.data, all.length - effects->length};
}

void log_append_encoded(struct log_writer *log, struct slice effects) {
    while (effects.length > 0) {
        prepare_to_append(log);
        buffer_append(&log->pending, take_portion(&effects));
    }
}

void log_end_unit(struct log_writer *log) {
    if (log->pending.length - log->frame_start >= FRAME_TARGET_BYTES) close_effects(log);
}

void log_mark(struct log_writer *log, enum log_frame_kind kind) {
    assert(log->fd >= 0);
    assert(kind == LOG_FRAME_END || kind == LOG_FRAME_SEALED);
    close_effects(log);
    open_frame(log);
    close_frame(log, kind);
}

void log_mark_lineage(struct log_writer *log, const struct lineage *lineage) {
    assert(log->fd >= 0);
    close_effects(log);
    open_frame(log);
    lineage_encode(&log->pending, lineage);
    close_frame(log, LOG_FRAME_LINEAGE);
}

bool log_flush(struct log_writer *log, struct error *error) {
    close_effects(log);
    write_pending(log);
    if (log->failure) {
        error_set(error, log->failure, "cannot write %s", segment_name(log->header.sequence).text);
        return false;
    }
    buffer_reset(&log->pending, KEPT_BUFFER_BYTES);
    return true;
}
