/* With FAULT_CLOCK=path in the environment, the wall clock is off by the seconds in that file. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "tests/faults/wrap.h"

static long offset_seconds(void) {
    char text[32] = "";
    const char *path = getenv("FAULT_CLOCK");
    FILE *file = path ? fopen(path, "re") : NULL;
    if (!file) return 0;
    long seconds = fgets(text, sizeof text, file) ? strtol(text, NULL, 10) : 0;
    fclose(file);
    return seconds;
}

WRAP(int, clock_gettime, (clockid_t clock, struct timespec *now)) {
    int result = __real_clock_gettime(clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += offset_seconds();
    return result;
}
