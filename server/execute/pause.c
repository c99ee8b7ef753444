#include "common/clock.h"
#include "server/execute/internal.h"

void pause_begin(struct executor *executor, enum pause_scope scope, int64_t ms) {
    struct pause *pause = &executor->pause;
    pause->scope = MAX(pause->scope, scope);
    pause->until_us = MAX(pause->until_us, monotonic_us() + MIN(ms, LONGEST_WAIT_MS) * 1000);
}

void pause_end(struct executor *executor) {
    executor->pause = (struct pause){PAUSE_NOTHING};
    wait_end_all(executor,
                 WAIT_FOR_WRITES); /* reads may go on, even if something else still holds up writes */
}

void pause_end_if_over(struct executor *executor) {
    if (pause_left_ms(&executor->pause) == 0) pause_end(executor);
}

int64_t pause_left_ms(const struct pause *pause) {
    if (LIKELY(pause->scope == PAUSE_NOTHING)) return -1;
    return (MAX(pause->until_us - monotonic_us(), 0) + 999) / 1000;
}
