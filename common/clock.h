/* The two clocks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

static inline int64_t clock_read_us(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* For durations and budgets. */
static inline int64_t monotonic_us(void) {
    return clock_read_us(CLOCK_MONOTONIC);
}

enum { LONGEST_KERNEL_TICK_US = 10000 };

/* The same clock as of the kernel's last tick, and much cheaper to read. */
static inline int64_t coarse_monotonic_us(void) {
    return clock_read_us(CLOCK_MONOTONIC_COARSE);
}

/* Since the Unix epoch: for deadlines, and for times that people read. */
static inline int64_t wall_us(void) {
    return clock_read_us(CLOCK_REALTIME);
}

static inline int64_t wall_ms(void) {
    return wall_us() / 1000;
}

static inline bool time_is_later(struct timespec one, struct timespec other) {
    return one.tv_sec != other.tv_sec ? one.tv_sec > other.tv_sec : one.tv_nsec > other.tv_nsec;
}

static inline struct timespec later_time(struct timespec one, struct timespec other) {
    return time_is_later(one, other) ? one : other;
}
