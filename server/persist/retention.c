#include "server/persist/retention.h"

#include <sys/statvfs.h>

#include "server/persist/internal.h"

#define SMALLEST_SCRATCH_BYTES (1 * MIB)
#define LEAST_FREE_BYTES (32 * MIB)

enum { SCRATCH_RETRY_US = 1000000 };

/* At a start. */

static uint64_t start_of(const struct recovery *recovery, uint64_t sequence) {
    uint64_t bytes_since =
        recovery->effect_bytes - recovery->effect_bytes_before[sequence % RECALLED_SEGMENTS];
    return recovery->lineage.position.offset - bytes_since;
}

static void add_ended(struct backlog *backlog, struct kept_segment found, bool is_renamed, uint64_t end) {
    struct backlog_segment segment = {
        .sequence = found.sequence, .start = found.start, .is_renamed = is_renamed};
    struct file_name name = is_renamed ? kept_segment_name(found) : segment_name(found.sequence);
    struct log_header header = {0};
    segment.fd = segment_open_ended(backlog->directory, name, &header, &segment.size);
    segment.salt = header.salt;
    backlog_add(backlog, segment);
    backlog_extend(backlog, segment.size, end);
}

void retention_recover(struct persistence *persistence, const struct recovery *recovery) {
    struct backlog *backlog = &persistence->backlog;
    uint64_t last = recovery->log.header.sequence, first = recovery->first.sequence;
    bool recalls_all = last - first < RECALLED_SEGMENTS;
    if (!recalls_all) first = last - RECALLED_SEGMENTS + 1;

    struct kept_segment next = {first, start_of(recovery, first)};
    struct kept_segments kept = {0};
    if (recalls_all && recovery->first.origin == LOG_AFTER_DUMP && lineage_exists(&recovery->lineage) &&
        !lineage_is_spoiled(&recovery->lineage))
        kept = kept_segments_before(backlog->directory, next);
    kept_segments_keep_only(backlog->directory, &kept);
    for (size_t i = 0; i < kept.count; i++)
        add_ended(backlog, kept.items[i], true, i + 1 < kept.count ? kept.items[i + 1].start : next.start);
    for (uint64_t sequence = first; sequence < last; sequence++)
        add_ended(backlog, (struct kept_segment){sequence, start_of(recovery, sequence)}, false,
                  start_of(recovery, sequence + 1));
    backlog_add_log(backlog, &recovery->log, start_of(recovery, last));
    backlog_extend(backlog, recovery->log.size, recovery->lineage.position.offset);
}

/* Limits. */

/* A server that stores no data never tries a failed save again, so that says nothing of the disk now. */
static bool disk_is_in_trouble(const struct persistence *persistence) {
    return commit_status(persistence->commit).refuses_writes ||
           (persistence_checkpoint_failure(persistence) && settings_store_data(persistence->settings));
}

static uint64_t data_bytes(const struct persistence *persistence) {
    return MAX(persistence->manifest.base_bytes, keyspace_memory(persistence->keys));
}

/* A replica that is further behind than twice the data's size is better served by a new snapshot. Any less,
 * and a full sync under heavy writes might never end. */
static uint64_t longest_lag(struct persistence *persistence) {
    const struct settings *settings = persistence->settings;
    int64_t allowed = MAX(settings->repl_backlog_size, settings->output_limits[CLASS_REPLICA].hard_bytes);
    return MAX((uint64_t)allowed, 2 * data_bytes(persistence));
}

/* The backlog must never be why a write or a save fails. So it leaves room for a snapshot, and takes no more
 * than half of the rest. */
static uint64_t space_wanted_back(const struct persistence *persistence, uint64_t spare_bytes) {
    struct statvfs disk;
    if (disk_is_in_trouble(persistence)) return spare_bytes;
    if (fstatvfs(persistence->location.directory, &disk) != 0 || disk.f_blocks == 0) return 0;
    uint64_t free_bytes = (uint64_t)disk.f_bavail * disk.f_frsize;
    uint64_t needed = spare_bytes + LEAST_FREE_BYTES;
    if (settings_store_data(persistence->settings)) needed += data_bytes(persistence);
    return (needed - MIN(free_bytes, needed)) / 2;
}

static void trim(struct persistence *persistence) {
    struct retention *retention = &persistence->retention;
    struct backlog_limits limits = {.first_read_serial = retention->demand.first_read_serial,
                                    .first_read_file_offset = retention->demand.first_read_file_offset};
    if (commit_status(persistence->commit).refuses_writes) limits.first_read_serial = NO_SERIAL;
    if (commit_log_state(persistence->commit) == LOG_ON)
        limits.first_needed_sequence = persistence->manifest.first_sequence;
    uint64_t spare_bytes = backlog_spare_bytes(&persistence->backlog, limits.first_needed_sequence);
    if (spare_bytes == 0) return;
    if (retention->demand.is_wanted) {
        limits.bytes = (uint64_t)persistence->settings->repl_backlog_size;
        limits.bytes_if_read = longest_lag(persistence);
        limits.wanted_back = space_wanted_back(persistence, spare_bytes);
    }
    if (limits.wanted_back > 0 && !retention->reported_no_space) {
        report_warning(persistence->settings,
                       "The disk is short of space, so less backlog is kept for replicas");
        retention->reported_no_space = true;
    }
    backlog_trim(&persistence->backlog, limits);
}

struct kept_segments retention_keep_before(struct persistence *persistence, uint64_t sequence) {
    if (!persistence->retention.demand.is_wanted) return (struct kept_segments){0};
    return backlog_keep_before(&persistence->backlog, sequence);
}

/* Scratch files. */

/* They grow with the backlog, so that the few which it can hold are enough for any length. Only one
 * that has been left can be given back. */
static bool needs_new_scratch(const struct persistence *persistence) {
    const struct log_writer *scratch = commit_segment(persistence->commit);
    uint64_t share = MAX((uint64_t)persistence->settings->repl_backlog_size / 4,
                         backlog_length(&persistence->backlog) / 3);
    if (scratch->fd < 0) return true;
    if (scratch->size < SMALLEST_SCRATCH_BYTES) return false;
    return scratch->size >= share ||
           space_wanted_back(persistence, backlog_length(&persistence->backlog)) > 0;
}

static void begin_scratch(struct persistence *persistence) {
    struct retention *retention = &persistence->retention;
    struct log_writer scratch;
    struct error error;
    if (persistence_now_us(persistence) < retention->scratch_retry_us) return;
    if (log_create_scratch(&scratch, persistence->location.directory, &error)) {
        retention->reported_no_scratch = false;
        commit_use_scratch(persistence->commit, scratch);
        return;
    }
    if (!retention->reported_no_scratch)
        report_warning(persistence->settings, "No backlog can be kept for replicas in %s: %s",
                       persistence->location.path, error.text);
    retention->reported_no_scratch = true;
    retention->scratch_retry_us = persistence_now_us(persistence) + SCRATCH_RETRY_US;
}

void retention_review(struct persistence *persistence) {
    struct retention *retention = &persistence->retention;
    trim(
        persistence); /* first, so that a replica which is in step has left a scratch file before it can go */
    if (commit_take_scratch_failure(persistence->commit))
        retention->scratch_retry_us = persistence_now_us(persistence) + SCRATCH_RETRY_US;
    if (commit_log_state(persistence->commit) == LOG_OFF) {
        if (!retention->demand.is_wanted)
            commit_drop_backlog(persistence->commit);
        else if (needs_new_scratch(persistence))
            begin_scratch(persistence);
    }
}

void history_demand_backlog(struct persistence *persistence, struct backlog_demand demand) {
    persistence->retention.demand = demand;
    retention_review(persistence);
}
