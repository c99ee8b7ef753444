/* What INFO, CONFIG, SHUTDOWN and the script commands are handed, beyond what every call has. */
#pragma once

#include <stdint.h>

struct commit;
struct network;
struct scripts;
struct settings;
struct stats;
struct stopwatch;

struct services {
    struct scripts *scripts;
    struct network *network;
    const struct commit *commit;
    struct stats *stats;
    const struct stopwatch *stopwatch;

    const char *run_id;
    const char *config_path; /* empty if there is no file */
    int64_t started_us;      /* on the monotonic clock */

    void *context;
    void (*change_settings)(void *context, const struct settings *changed);

    /* For a script that will not end: exits on the spot, dropping the writes that nobody has been told of. */
    void (*exit_abruptly)(void *context);
};
