/* A line that counts keys on standard error, if that is a terminal and the work is taking a while. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
    const char *activity;
    uint64_t done, total; /* the total is 0 if unknown */
    int64_t next_us;
    bool is_shown;
};

struct progress progress_start(const char *activity, uint64_t total);
void progress_show(struct progress *progress);

static inline void progress_count(struct progress *progress) {
    if (++progress->done % 256 == 0) progress_show(progress);
}

/* Names the next stage, if the line is showing. */
void progress_move_on(struct progress *progress, const char *activity);

/* Erases the line. */
void progress_end(struct progress *progress);
