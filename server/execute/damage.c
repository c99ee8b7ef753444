#include "server/execute/damage.h"

#include "common/clock.h"
#include "server/execute/internal.h"
#include "server/observe/report.h"

#define REPORT_INTERVAL_US ((int64_t)10 * 60 * 1000 * 1000)

void damage_report(struct executor *executor, const char *file_name) {
    int64_t now_us = coarse_monotonic_us();
    if (now_us < executor->next_damage_report_us) return;
    executor->next_damage_report_us = now_us + REPORT_INTERVAL_US;
    report_warning(executor->settings,
                   "Part of %s is damaged or cannot be read, and requests for it get errors. Check it with "
                   "'firn-snapshot verify'; 'firn-snapshot repair' saves what is intact",
                   file_name);
}

void damage_tick(struct executor *executor) {
    if (keyspace_thaw_progress(executor->keys, THAW_NOTHING).damaged)
        damage_report(executor, keyspace_backing_file(executor->keys)->name);
}
