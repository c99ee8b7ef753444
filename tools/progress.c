#include "tools/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"

#define ERASE_LINE "\r\033[K"

enum { INTERVAL_US = 250000 };

struct progress progress_start(const char *activity, uint64_t total) {
    return (struct progress){.activity = activity,
                             .total = total,
                             .next_us = isatty(STDERR_FILENO) ? monotonic_us() + INTERVAL_US : INT64_MAX};
}

void progress_show(struct progress *progress) {
    if (monotonic_us() < progress->next_us) return;
    progress->next_us = monotonic_us() + INTERVAL_US;
    progress->is_shown = true;
    fprintf(stderr, ERASE_LINE "%s: %" PRIu64 " keys", progress->activity, progress->done);
    if (progress->total) fprintf(stderr, " (%" PRIu64 "%%)", progress->done * 100 / progress->total);
}

void progress_move_on(struct progress *progress, const char *activity) {
    progress->activity = activity;
    if (progress->is_shown) progress->next_us = 0;
    progress_show(progress);
}

void progress_end(struct progress *progress) {
    if (progress->is_shown) fputs(ERASE_LINE, stderr);
    progress->is_shown = false;
}
