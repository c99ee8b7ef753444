/* When a checkpoint is due: what has changed since the last, and how that one went. Times in microseconds are
 * on the monotonic clock. */
#pragma once

#include "server/config/settings.h"
#include "server/persist/commit.h"
#include "storage/keyspace/keyspace.h"

/* Totals since the process started. */
struct change_counts {
    uint64_t changes;
    /* Expiries, and the data getting a history. These outdate the dump, but bring no save point nearer. */
    uint64_t lesser_changes;
};

/* What a checkpoint's snapshot includes. */
struct saved_counts {
    struct change_counts counts;
    uint64_t implied_bytes; /* the keyspace's */
};

/* Only the functions below change it. */
struct schedule {
    struct change_counts counts;
    struct saved_counts saved;
    bool is_urgent;

    uint64_t successes;
    int64_t last_success_us, last_duration_us; /* the duration is -1 before the first */
    int64_t last_success_ms;                   /* on the wall clock, for people */

    bool last_failed;
    int64_t retry_at_us, retry_delay_us;
    struct error failure;
};

struct schedule schedule_start(int64_t now_us);

/* Before the effect takes place. */
void schedule_count(struct schedule *schedule, const struct keyspace *keys, const struct effect *effect);

/* Changes that recovery made. */
void schedule_count_replayed(struct schedule *schedule, uint64_t effects);
void schedule_count_restore(struct schedule *schedule, const struct keyspace *keys);
void schedule_count_first_history(struct schedule *schedule);

uint64_t schedule_unsaved_changes(const struct schedule *schedule);

/* Whether dump.fks has every change and expiry. */
bool schedule_dump_is_current(const struct schedule *schedule);

/* Makes one due whatever has changed, if the settings ask for the data to be stored. */
void schedule_make_urgent(struct schedule *schedule);

/* Ends the pause after a failure, since its cause may have gone. */
void schedule_retry_at_once(struct schedule *schedule);

struct schedule_inputs {
    const struct settings *settings;
    const struct keyspace *keys;
    const struct commit *commit;
    uint64_t base_bytes;
    int64_t now_us;
};
bool schedule_is_due(const struct schedule *schedule, const struct schedule_inputs *inputs);

/* A checkpoint's instant, and its end. */
struct saved_counts schedule_note_instant(struct schedule *schedule, const struct keyspace *keys);
void schedule_note_success(struct schedule *schedule, struct saved_counts saved, int64_t started_us,
                           int64_t now_us);
void schedule_note_failure(struct schedule *schedule, const struct error *failure, int64_t now_us);
