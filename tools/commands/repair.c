/* Copies every record or frame that still has its checksum. The copy keeps the original's identity, so it
 * can take that file's place in a data directory. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/number.h"
#include "common/words.h"
#include "storage/frozen/walk.h"
#include "storage/log/directory.h"
#include "storage/log/reader.h"
#include "tools/contents.h"
#include "tools/files.h"
#include "tools/progress.h"
#include "tools/tool.h"

struct repair {
    int fd;
    uint64_t size;
    const char *path, *output;
    struct target target;
};

static void report_lost_bytes(uint64_t from, uint64_t to) {
    printf("Lost: %s from byte %" PRIu64 ".\n", quantity(to - from, "byte").text, from);
}

/* The header is there twice. */
static bool find_snapshot_header(const struct repair *repair, struct frozen_header *header,
                                 struct error *error) {
    char bytes[FROZEN_HEADER_BYTES];
    struct error ignored;
    if (!file_read_at(repair->fd, bytes, sizeof bytes, 0))
        return fail(error, "%s is too short to hold anything", repair->path);
    return frozen_header_decode(bytes, header, error) ||
           (file_read_at(repair->fd, bytes, sizeof bytes, repair->size - sizeof bytes) &&
            frozen_header_decode(bytes, header, &ignored)) ||
           fail(error, "%s %s", repair->path, error->text);
}

static void report_missing_keys(const struct repair *repair, const struct frozen_header *header,
                                uint64_t saved, bool lost_any) {
    uint64_t keys = 0;
    bool is_known = true;
    for (size_t i = 0; i < header->table_count && is_known; i++) {
        char bytes[FROZEN_DESCRIPTOR_BYTES];
        struct frozen_table table;
        is_known =
            file_read_at(repair->fd, bytes, sizeof bytes, header->descriptors_offset + i * sizeof bytes) &&
            frozen_table_decode(bytes, &table, header);
        if (is_known) keys += table.keys;
    }
    printf("Wrote %s: %s saved, ", repair->output, quantity(saved, "key").text);
    if (!lost_any)
        puts("none lost.");
    else if (is_known)
        printf("%" PRIu64 " lost.\n", keys - MIN(saved, keys));
    else
        puts("an unknown number lost.");
}

static bool copy_record(struct frozen_record *record, struct assembler *assembler, struct builder *builder,
                        struct error *error) {
    struct entry *entry = &record->entry;
    struct flaws flaws;
    if (!contents_find_flaws(assembler, entry, &flaws)) return fail_memory(error);
    if (flaws.repeats > 0)
        printf("Dropped %s of %s in database %u.\n", quantity(flaws.repeats, "repeated member").text,
               word_excerpt(entry->key).text, record->db);
    if ((flaws.repeats > 0 || flaws.is_out_of_order) && !assembler_finish(assembler, entry))
        return fail_memory(error);
    return builder_add(builder, record->db, entry, error);
}

static bool copy_records(struct frozen_walk *walk, struct builder *builder, bool *lost_any,
                         struct error *error) {
    struct progress progress = progress_start("Repairing", 0);
    struct frozen_record record;
    struct assembler assembler;
    assembler_init(&assembler);
    bool going = true;
    for (uint64_t sound_to = walk->offset; going;) {
        enum status status = frozen_walk_next(walk, &record);
        if (status == STATUS_DAMAGED) {
            walk->offset++; /* only a true record has the checksum of the place where it lies */
            continue;
        }
        uint64_t start = status == STATUS_OK ? record.offset : walk->offset;
        if (start > sound_to) report_lost_bytes(sound_to, start);
        *lost_any |= start > sound_to;
        sound_to = walk->offset;
        if (status == STATUS_MISSING) break;
        if (status == STATUS_OK) status = frozen_walk_load_value(walk, &record);
        if (status == STATUS_DAMAGED)
            printf("Lost: the value of %s in database %u.\n", word_excerpt(record.entry.key).text, record.db);
        else
            going =
                status == STATUS_OK ? copy_record(&record, &assembler, builder, error) : fail_memory(error);
        *lost_any |= status == STATUS_DAMAGED;
        progress_count(&progress);
    }
    progress_end(&progress);
    assembler_deinit(&assembler);
    return going;
}

static bool repair_snapshot(const struct repair *repair, struct error *error) {
    struct frozen_header header;
    struct random random = random_from_system();
    if (!find_snapshot_header(repair, &header, error)) return false;
    struct builder *builder = target_builder(&repair->target,
                                             (struct builder_options){.random = &random,
                                                                      .id = header.id,
                                                                      .instant_ms = header.instant_ms,
                                                                      .log_sequence = header.log_sequence,
                                                                      .position.offset = OFFSET_LOST},
                                             error);
    if (!builder) return false;

    struct frozen_header present = header;
    present.records_end = MIN(header.records_end, repair->size);
    struct frozen_walk walk = frozen_walk_start(repair->fd, &present);
    bool lost_any = present.records_end < header.records_end;
    bool repaired =
        copy_records(&walk, builder, &lost_any, error) && builder_finish(builder, repair->target.name, error);
    if (repaired && present.records_end < header.records_end)
        printf("Lost: the end of the file, from byte %" PRIu64 ".\n", repair->size);
    if (repaired) report_missing_keys(repair, &header, builder_summary(builder).keys, lost_any);
    frozen_walk_stop(&walk);
    builder_destroy(builder);
    return repaired;
}

/* A log has one header, so a wrong byte in it is found by trying every value against its checksum. */
static bool find_log_header(const struct repair *repair, struct log_header *header) {
    char bytes[LOG_HEADER_BYTES];
    struct error ignored;
    if (!file_read_at(repair->fd, bytes, sizeof bytes, 0)) return false;
    for (size_t at = 0; at < sizeof bytes; at++)
        for (unsigned tried = 0; tried < 256; tried++, bytes[at] = (char)((unsigned char)bytes[at] + 1U))
            if (log_header_decode(bytes, header, &ignored)) return true;
    return false;
}

static void copy_frame(struct file_writer *out, enum log_frame_kind kind, struct slice payload,
                       uint64_t salt) {
    uint64_t offset = file_writer_offset(out);
    if (!buffer_reserve(&out->buffer, LOG_FRAME_HEADER_BYTES + payload.length)) return;
    char *frame = buffer_end(&out->buffer);
    buffer_extend_to(&out->buffer, store_bytes(frame + LOG_FRAME_HEADER_BYTES, payload.data, payload.length));
    log_frame_encode(frame, kind, payload.length, salt, offset);
    file_writer_spill(out);
}

static void copy_lineage(struct file_writer *out, const struct lineage *lineage, uint64_t salt) {
    struct buffer payload = {0};
    lineage_encode(&payload, lineage);
    copy_frame(out, LOG_FRAME_LINEAGE, buffer_slice(&payload), salt);
    if (payload.failed) out->buffer.failed = true;
    buffer_release(&payload);
}

static bool has_next_segment(const struct repair *repair, uint64_t sequence) {
    const char *name;
    struct error ignored;
    int directory = file_open_parent(repair->path, &name, &ignored);
    bool found = directory >= 0 && faccessat(directory, segment_name(sequence + 1).text, F_OK, 0) == 0;
    if (directory >= 0) close(directory);
    return found;
}

static bool copy_frames(const struct repair *repair, struct log_reader *reader, struct file_writer *out,
                        uint64_t *effects, struct error *error) {
    enum log_frame_kind kind = LOG_FRAME_EFFECTS;
    struct slice payload;
    for (enum log_read result;
         kind != LOG_FRAME_END && (result = log_reader_next(reader, &kind, &payload)) != LOG_READ_END;) {
        if (result == LOG_READ_FAILED) return fail_errno(error, "cannot read %s", repair->path);
        if (result == LOG_READ_FRAME && kind == LOG_FRAME_LINEAGE) {
            copy_lineage(out, &reader->lineage, reader->header.salt);
            continue;
        }
        if (result == LOG_READ_FRAME) {
            copy_frame(out, kind, payload, reader->header.salt);
            *effects += log_count_effects(payload);
            continue;
        }
        uint64_t resume = result == LOG_READ_DAMAGED ? reader->resume : repair->size;
        printf("Lost: the writes in %s from byte %" PRIu64 ", after %" PRIu64 " saved.\n",
               quantity(resume - reader->offset, "byte").text, reader->offset, *effects);
        reader->offset = resume;
        /* What follows a gap is no state that a replica could have. Version 1 had no replicas. */
        bool is_gap = resume < repair->size || has_next_segment(repair, reader->header.sequence);
        if (is_gap && reader->header.version > 1)
            copy_lineage(out, &(struct lineage){.position.offset = OFFSET_LOST}, reader->header.salt);
    }
    if (kind != LOG_FRAME_END && has_next_segment(repair, reader->header.sequence))
        copy_frame(out, LOG_FRAME_END, SLICE(""), reader->header.salt);
    return file_writer_flush(out, error);
}

static bool repair_log(const struct repair *repair, const struct log_header *header, struct error *error) {
    struct draft draft;
    if (!draft_open(&draft, repair->target.directory, error)) return false;
    target_guard(&draft);
    char bytes[LOG_HEADER_BYTES];
    log_header_encode(bytes, header);
    struct file_writer out = {.fd = draft.fd};
    file_writer_append(&out, (struct slice){bytes, sizeof bytes});
    struct log_reader reader = log_reader_after_header(repair->fd, repair->size, header);
    uint64_t effects = 0;
    bool repaired = copy_frames(repair, &reader, &out, &effects, error) &&
                    draft_publish(&draft, repair->target.name, error);
    if (repaired) printf("Wrote %s: %s saved.\n", repair->output, quantity(effects, "write").text);
    log_reader_close(&reader);
    buffer_release(&out.buffer);
    draft_close(&draft);
    return repaired;
}

enum outcome run_repair(const struct options *options, struct error *error) {
    struct repair repair = {.path = options->operands[0], .output = options->output};
    repair.fd = file_open_regular(AT_FDCWD, repair.path, 0, error);
    if (repair.fd < 0) return OUTCOME_ERROR;
    repair.size = (uint64_t)MAX(lseek(repair.fd, 0, SEEK_END), 0);
    struct log_header header;
    bool repaired = target_open(&repair.target, options->output, repair.fd, error) &&
                    (find_log_header(&repair, &header) ? repair_log(&repair, &header, error)
                                                       : repair_snapshot(&repair, error));
    target_close(&repair.target);
    close(repair.fd);
    return outcome_of(repaired);
}
