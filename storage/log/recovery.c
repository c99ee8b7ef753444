#include "storage/log/recovery.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/number.h"
#include "storage/log/directory.h"
#include "storage/log/reader.h"
#include "storage/log/replay.h"

struct segment_file {
    struct file_name name;
    int fd;
    struct log_reader reader;
};

static void warn(const struct recovery *recovery, const char *text) {
    recovery->options.warn(recovery->options.context, text);
}

static bool may_write(const struct recovery *recovery) {
    return recovery->options.access == RECOVERY_WRITES;
}

static bool segment_open(struct segment_file *segment, int directory, uint64_t sequence, int flags,
                         struct error *error) {
    segment->name = segment_name(sequence);
    segment->fd = file_open_regular(directory, segment->name.text, flags, error);
    if (segment->fd < 0) return false;
    if (log_reader_open(&segment->reader, segment->fd, segment->name.text, error) &&
        (segment->reader.header.sequence == sequence ||
         fail(error, "%s has been renamed from %s", segment->name.text,
              segment_name(segment->reader.header.sequence).text)))
        return true;
    close(segment->fd);
    return false;
}

static void segment_close(struct segment_file *segment) {
    log_reader_close(&segment->reader);
    if (segment->fd >= 0) close(segment->fd);
}

/* Sets *found_in to the first of these segments that has a frame of this kind, or has damage that may hide
 * one; or to 0. */
static bool find_frame(int directory, const uint64_t *sequences, size_t count, enum log_frame_kind wanted,
                       uint64_t *found_in, struct error *error) {
    *found_in = 0;
    for (size_t i = 0; i < count && !*found_in; i++) {
        struct segment_file segment;
        if (!segment_open(&segment, directory, sequences[i], O_RDONLY, error)) return false;
        enum log_frame_kind kind;
        struct slice payload;
        enum log_read result;
        while ((result = log_reader_next(&segment.reader, &kind, &payload)) == LOG_READ_FRAME &&
               (payload.length > 0 ? LOG_FRAME_EFFECTS : kind) != wanted) {
        }
        if (result != LOG_READ_END && result != LOG_READ_TORN) *found_in = sequences[i];
        segment_close(&segment);
    }
    return true;
}

/* Sets *start to the index of the segment to replay from, or to `count` if there is none. */
static bool find_start(int directory, const uint64_t *sequences, size_t count, struct recovery *recovery,
                       size_t *start, struct error *error) {
    bool had_dump = false;
    for (*start = count; (*start)-- > 0;) {
        struct segment_file segment;
        if (!segment_open(&segment, directory, sequences[*start], O_RDONLY, error)) return false;
        struct log_header header = segment.reader.header;
        segment_close(&segment);
        had_dump |= header.snapshot_id != 0;
        if (header.origin != LOG_AFTER_RESTORE && header.snapshot_id != recovery->dump_id) continue;
        recovery->first = header;
        return true;
    }
    *start = count;
    uint64_t orphan;
    if (!find_frame(directory, sequences, count, LOG_FRAME_EFFECTS, &orphan, error)) return false;
    if (orphan)
        return fail(error,
                    "%s holds writes that follow a " DUMP_FILE " which %s. Put the right " DUMP_FILE
                    " back, or remove the firn-*.log files to go on without those writes",
                    segment_name(orphan).text, recovery->has_dump ? "is not the one here" : "is missing");
    static const char replaced[] = DUMP_FILE " is not the one that was last saved here; starting from it";
    static const char removed[] = DUMP_FILE " has been removed; starting empty";
    if (had_dump) warn(recovery, recovery->has_dump ? replaced : removed);
    return true;
}

/* The base gives the first position, and frames of the log any later ones. Once something is known to be
 * missing, no frame can make up for it. */
static void follow_lineage(struct lineage *lineage, const struct lineage *given) {
    bool fits = !lineage_exists(lineage) || given->position.offset == lineage->position.offset;
    bool was_lost = lineage_is_spoiled(lineage) && !(lineage_exists(lineage) && lineage_is_spoiled(given));
    if (was_lost || !fits || given->position.offset == OFFSET_LOST)
        *lineage = (struct lineage){.position.offset = lineage->position.offset, .whole_from = NEVER_WHOLE};
    else
        *lineage = *given;
}

static bool install(struct keyspace *keys, struct frozen *file, struct recovery *recovery,
                    struct error *error) {
    struct backing *backing = keyspace_prepare_backing(keys, file, error);
    if (!backing) return false;
    keyspace_install_backing(keys, backing);
    recovery->base_bytes = file->header.file_size;
    /* A restore begins a history of its own, whatever the file was a state of. */
    if (recovery->first.origin != LOG_AFTER_RESTORE || file->header.position.offset == OFFSET_LOST)
        follow_lineage(&recovery->lineage, &(struct lineage){.position = file->header.position});
    return true;
}

static bool install_restored(int directory, struct keyspace *keys, struct recovery *recovery,
                             struct error *error) {
    struct file_name name = base_name(recovery->first.sequence);
    int fd = file_open_regular(directory, name.text, 0, error);
    struct frozen *file = fd < 0 ? NULL : frozen_open(fd, name.text, error);
    bool installed = file &&
                     (file->header.id == recovery->first.snapshot_id ||
                      fail(error, "%s has been overwritten with another snapshot", name.text)) &&
                     install(keys, file, recovery, error);
    frozen_release(file);
    return installed || fail(error,
                             "%s. It is the snapshot that was last restored: put a copy of that in its "
                             "place, or remove the firn-* files to go back to " DUMP_FILE,
                             error->text);
}

/* A replica logs a unit before it applies it. If that failed, the next frame says that the data is spoiled,
 * and it must still be able to start and get a new copy. */
static bool was_given_up_before(struct log_reader *reader, struct recovery *recovery) {
    enum log_frame_kind kind;
    struct slice payload;
    while (log_reader_next(reader, &kind, &payload) == LOG_READ_FRAME) {
        if (kind == LOG_FRAME_LINEAGE && lineage_is_spoiled(&reader->lineage)) {
            recovery->lineage = reader->lineage;
            return true;
        }
        if (kind != LOG_FRAME_MIDDLE_PART && kind != LOG_FRAME_LAST_PART) break;
        recovery->effect_bytes += payload.length;
    }
    return false;
}

static bool replay_segment(struct segment_file *segment, struct keyspace *keys, struct recovery *recovery,
                           bool *carries_on, struct error *error) {
    const char *name = segment->name.text;
    enum log_frame_kind kind = LOG_FRAME_EFFECTS;
    struct slice payload;
    enum log_read result = LOG_READ_END;
    struct load_status *status = recovery->options.status;
    while (kind != LOG_FRAME_END &&
           (result = log_reader_next(&segment->reader, &kind, &payload)) == LOG_READ_FRAME) {
        if (status->cancelled) return fail(error, "cancelled");
        if (kind == LOG_FRAME_LINEAGE) follow_lineage(&recovery->lineage, &segment->reader.lineage);
        recovery->effect_bytes += payload.length;
        if (!replay_payload(keys, payload, &recovery->lineage, &recovery->replayed_effects, error) &&
            !was_given_up_before(&segment->reader, recovery))
            return fail(error, "cannot replay %s: %s", name, error->text);
        atomic_store_explicit(&status->loaded_bytes, recovery->log_bytes + segment->reader.offset,
                              memory_order_relaxed);
    }
    *carries_on = kind == LOG_FRAME_END;
    recovery->log_bytes += segment->reader.offset;
    if (result == LOG_READ_FAILED) return fail_errno(error, "cannot read %s", name);
    return result != LOG_READ_DAMAGED ||
           fail(error,
                "%s is damaged at byte %" PRIu64
                ". To keep what is intact, run 'firn-snapshot repair %s -o repaired.log' in the data "
                "directory, then move repaired.log over it",
                name, segment->reader.offset, name);
}

/* The last segment to be replayed has no end mark. Any after it began with a switch that a crash undid, and
 * held nothing durable, unless one has a sealed frame, which says that this one was whole on the disk. */
static bool resume_last_segment(int directory, struct segment_file *last, const uint64_t *later,
                                size_t later_count, struct recovery *recovery, struct error *error) {
    const char *name = last->name.text;
    struct error note;
    uint64_t with_sealed_frame, dropped, whole = last->reader.offset, torn = last->reader.window.end - whole;
    if (!find_frame(directory, later, later_count, LOG_FRAME_SEALED, &with_sealed_frame, error) ||
        !find_frame(directory, later, later_count, LOG_FRAME_EFFECTS, &dropped, error))
        return false;
    if (with_sealed_frame)
        return fail(error,
                    "%s has lost its end, though %s follows it. To keep what is intact, run 'firn-snapshot "
                    "repair %s -o repaired.log' in the data directory, then move repaired.log over it",
                    name, segment_name(with_sealed_frame).text, name);
    if (dropped) {
        error_set(&note, 0, "Dropping %s: it follows a state that a crash kept from reaching the disk",
                  segment_name(dropped).text);
        warn(recovery, note.text);
    }
    if (torn > 0 && may_write(recovery)) {
        if (ftruncate(last->fd, (off_t)whole) != 0 || fsync(last->fd) != 0)
            return fail_errno(error, "cannot cut the torn tail off %s", name);
        error_set(&note, 0, "Cut a torn tail of %s off %s: a crash interrupted its last write",
                  quantity(torn, "byte").text, name);
        warn(recovery, note.text);
    }
    recovery->log = (struct log_writer){.fd = last->fd, .header = last->reader.header, .size = whole};
    recovery->last_sequence = last->reader.header.sequence;
    last->fd = -1;
    return true;
}

static bool replay(int directory, const uint64_t *sequences, size_t count, struct keyspace *keys,
                   struct recovery *recovery, struct error *error) {
    for (size_t i = 0;; i++) {
        struct segment_file segment;
        bool carries_on;
        if (!segment_open(&segment, directory, sequences[i], may_write(recovery) ? O_RDWR : O_RDONLY, error))
            return false;
        recovery->effect_bytes_before[sequences[i] % RECALLED_SEGMENTS] = recovery->effect_bytes;
        bool sound = replay_segment(&segment, keys, recovery, &carries_on, error);
        if (sound && !carries_on)
            sound =
                resume_last_segment(directory, &segment, sequences + i + 1, count - i - 1, recovery, error);
        /* What is appended from now on must not be durable before what it follows. */
        if (sound && carries_on && may_write(recovery) && fsync(segment.fd) != 0)
            sound = fail_errno(error, "cannot sync %s", segment.name.text);
        segment_close(&segment);
        if (!sound || !carries_on) return sound;
        if (i + 1 == count || sequences[i + 1] != sequences[i] + 1)
            return fail(error, "%s is missing, and %s carries on in it. Put it back",
                        segment_name(sequences[i] + 1).text, segment.name.text);
    }
}

static bool open_dump(int directory, struct frozen **dump, struct recovery *recovery, struct error *error) {
    int fd = file_open_regular(directory, DUMP_FILE, 0, error);
    if (fd < 0) return errno == ENOENT;
    *dump = frozen_open(fd, DUMP_FILE, error);
    if (!*dump && strstr(error->text, "is damaged"))
        return fail(error, "%s; save what is intact with 'firn-snapshot repair'", error->text);
    if (!*dump) return false;
    recovery->has_dump = true;
    recovery->dump_id = (*dump)->header.id;
    return true;
}

static uint64_t total_size(int directory, const uint64_t *sequences, size_t count) {
    uint64_t bytes = 0;
    struct stat status;
    for (size_t i = 0; i < count; i++)
        if (fstatat(directory, segment_name(sequences[i]).text, &status, 0) == 0)
            bytes += (uint64_t)status.st_size;
    return bytes;
}

static void warn_of_missing_log(const struct recovery *recovery, uint64_t sequence) {
    struct error note;
    error_set(&note, 0, "%s, which followed " DUMP_FILE ", is not here. Any writes that it held are missing",
              segment_name(sequence).text);
    warn(recovery, note.text);
}

/* A log that is taken up again gets new writes, so it loses its mark. */
static bool heed_mark(int directory, struct recovery *recovery, struct error *error) {
    struct file_name mark = replayed_mark_name(recovery->first.sequence);
    if (faccessat(directory, mark.text, F_OK, 0) != 0) return true;
    recovery->passed_over_log = recovery->options.log_is_off;
    if (recovery->passed_over_log) return true;
    warn(recovery, "The write log is on again. It is older than whatever was written while it was off");
    if (unlinkat(directory, mark.text, 0) != 0) return fail_errno(error, "cannot remove %s", mark.text);
    return file_sync_directory(directory, error);
}

bool recovery_mark_replayed(int directory, const struct recovery *recovery, struct error *error) {
    struct draft draft;
    bool marked = draft_open(&draft, directory, error) &&
                  draft_publish(&draft, replayed_mark_name(recovery->first.sequence).text, error);
    draft_close(&draft);
    return marked;
}

static bool recover_from(int directory, struct frozen *dump, const struct buffer *list, struct keyspace *keys,
                         struct recovery *recovery, struct error *error) {
    const uint64_t *sequences = (void *)list->data;
    size_t count = list->length / sizeof *sequences, start;
    if (!find_start(directory, sequences, count, recovery, &start, error)) return false;
    bool installed = recovery->first.origin == LOG_AFTER_RESTORE
                         ? install_restored(directory, keys, recovery, error)
                         : !dump || install(keys, dump, recovery, error);
    if (!installed) return false;
    if (count == 0 && dump && dump->header.log_sequence)
        warn_of_missing_log(recovery, dump->header.log_sequence);
    if (start == count) return true;
    if (recovery->options.access == RECOVERY_BESIDE_WRITER)
        recovery->passed_over_log = true;
    else if (!heed_mark(directory, recovery, error))
        return false;
    if (recovery->passed_over_log) {
        recovery->last_sequence = sequences[count - 1];
        return true;
    }
    uint64_t log_bytes = total_size(directory, sequences + start, count - start);
    recovery->options.status->total_bytes = log_bytes;
    keyspace_expect_writes(keys, log_bytes);
    bool replayed = replay(directory, sequences + start, count - start, keys, recovery, error);
    keyspace_expect_writes(keys, 0);
    return replayed;
}

bool recover(int directory, struct keyspace *keys, struct recovery *recovery, struct error *error) {
    *recovery = (struct recovery){.options = recovery->options, .log = LOG_WRITER_CLOSED};
    if (recovery->options.access == RECOVERY_FINDS_NOTHING) return true;
    struct frozen *dump = NULL;
    struct buffer sequences = {0};
    bool writes = may_write(recovery);
    draft_remove_abandoned(directory); /* each is locked while it is in use */
    /* A killed process may have left names that only the kernel knows of, and nothing may rest on those. */
    bool recovered =
        directory_list_segments(directory, &sequences, error) &&
        (!writes || sequences.length == 0 || file_sync_directory(directory, error)) &&
        open_dump(directory, &dump, recovery, error) &&
        recover_from(directory, dump, &sequences, keys, recovery, error) &&
        (!writes || directory_keep_only(directory, recovery->first.sequence, recovery->last_sequence, error));
    frozen_release(dump);
    buffer_release(&sequences);
    if (!recovered) log_close(&recovery->log);
    return recovered;
}
