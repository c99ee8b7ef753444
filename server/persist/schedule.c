#include "server/persist/schedule.h"

#include "common/clock.h"

enum { FIRST_RETRY_US = 500000, LAST_RETRY_US = 5000000 };

struct schedule schedule_start(int64_t now_us) {
    return (struct schedule){.last_success_us = now_us, .last_success_ms = wall_ms(), .last_duration_us = -1};
}

void schedule_count(struct schedule *schedule, const struct keyspace *keys, const struct effect *effect) {
    if (UNLIKELY(effect->kind == EFFECT_FLUSH))
        schedule->counts.changes += MAX(keyspace_count_keys(keys, effect->db), 1);
    else if (UNLIKELY(effect->kind == EFFECT_EXPIRED))
        schedule->counts.lesser_changes++;
    else
        schedule->counts.changes++;
}

void schedule_count_replayed(struct schedule *schedule, uint64_t effects) {
    schedule->counts.changes += effects;
}

void schedule_count_restore(struct schedule *schedule, const struct keyspace *keys) {
    schedule->counts.changes++;
    schedule->saved.implied_bytes = keys->implied_bytes; /* the log that recovery would replay begins here */
}

void schedule_count_first_history(struct schedule *schedule) {
    schedule->counts.lesser_changes++;
}

uint64_t schedule_unsaved_changes(const struct schedule *schedule) {
    return schedule->counts.changes - schedule->saved.counts.changes;
}

bool schedule_dump_is_current(const struct schedule *schedule) {
    return schedule_unsaved_changes(schedule) == 0 &&
           schedule->counts.lesser_changes == schedule->saved.counts.lesser_changes;
}

void schedule_make_urgent(struct schedule *schedule) {
    schedule->is_urgent = true;
}

void schedule_retry_at_once(struct schedule *schedule) {
    schedule->retry_at_us = 0;
}

static bool save_points_need_one(const struct schedule *schedule, const struct schedule_inputs *inputs) {
    const struct save_points *save = &inputs->settings->save;
    if (save->count == 0) return false;
    if (schedule->last_failed || schedule->is_urgent) return true;
    uint64_t unsaved = schedule_unsaved_changes(schedule);
    int64_t seconds = (inputs->now_us - schedule->last_success_us) / 1000000;
    for (const struct save_point *point = save->points; point < save->points + save->count; point++)
        if (unsaved > 0 && unsaved >= (uint64_t)point->changes && seconds >= point->seconds) return true;
    return false;
}

static bool log_has_outgrown_base(const struct schedule *schedule, const struct schedule_inputs *inputs) {
    const struct settings *settings = inputs->settings;
    if (settings->auto_aof_rewrite_percentage == 0 || schedule_unsaved_changes(schedule) == 0) return false;
    /* A COPY takes a few bytes of the log, but its replay copies the value again. */
    uint64_t implied_bytes = inputs->keys->implied_bytes - schedule->saved.implied_bytes;
    uint64_t bytes = commit_status(inputs->commit).log_bytes + implied_bytes;
    if (bytes <= (uint64_t)settings->auto_aof_rewrite_min_size) return false;
    return (uint128)bytes * 100 >
           (uint128)inputs->base_bytes * (uint64_t)settings->auto_aof_rewrite_percentage;
}

static bool log_needs_one(const struct schedule *schedule, const struct schedule_inputs *inputs) {
    if (!inputs->settings->appendonly) return false;
    if (commit_log_state(inputs->commit) != LOG_ON || schedule->is_urgent) return true;
    return log_has_outgrown_base(schedule, inputs);
}

bool schedule_is_due(const struct schedule *schedule, const struct schedule_inputs *inputs) {
    if (inputs->now_us < schedule->retry_at_us) return false;
    return save_points_need_one(schedule, inputs) || log_needs_one(schedule, inputs);
}

struct saved_counts schedule_note_instant(struct schedule *schedule, const struct keyspace *keys) {
    schedule->is_urgent = false;
    return (struct saved_counts){schedule->counts, keys->implied_bytes};
}

void schedule_note_success(struct schedule *schedule, struct saved_counts saved, int64_t started_us,
                           int64_t now_us) {
    schedule->saved = saved;
    schedule->successes++;
    schedule->last_success_us = now_us;
    schedule->last_success_ms = wall_ms();
    schedule->last_duration_us = now_us - started_us;
    schedule->last_failed = false;
    schedule->retry_at_us = schedule->retry_delay_us = 0;
}

void schedule_note_failure(struct schedule *schedule, const struct error *failure, int64_t now_us) {
    schedule->last_failed = true;
    schedule->failure = *failure;
    schedule->retry_delay_us = MIN(MAX(2 * schedule->retry_delay_us, FIRST_RETRY_US), LAST_RETRY_US);
    schedule->retry_at_us = now_us + schedule->retry_delay_us;
}
