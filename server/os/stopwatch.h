/* A clock cheap enough to read once per command: the processor's own counter where there is one. */
#pragma once

#include "common/clock.h"

struct stopwatch {
    uint64_t origin_cycles;
    int64_t origin_us;
    double cycles_per_us;
};

static inline uint64_t stopwatch_cycles(void) {
#if defined(__x86_64__)
    return __builtin_ia32_rdtsc();
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
#endif
}

static inline struct stopwatch stopwatch_start(void) {
    return (struct stopwatch){stopwatch_cycles(), monotonic_us(), 1000};
}

/* Measures the counter's rate over the time since the start, so each call is more exact than the last. */
static inline void stopwatch_calibrate(struct stopwatch *watch) {
    int64_t elapsed_us = monotonic_us() - watch->origin_us;
    uint64_t cycles = stopwatch_cycles();
    if (elapsed_us > 0 && cycles > watch->origin_cycles)
        watch->cycles_per_us = (double)(cycles - watch->origin_cycles) / (double)elapsed_us;
}

static inline int64_t stopwatch_us(const struct stopwatch *watch, uint64_t cycles) {
    return (int64_t)((double)cycles / watch->cycles_per_us);
}

static inline int64_t stopwatch_cycles_in(const struct stopwatch *watch, int64_t us) {
    return (int64_t)((double)us * watch->cycles_per_us);
}
