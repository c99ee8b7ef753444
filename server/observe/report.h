/* Reports to the operator: one line each in `logfile`, with a time and a level. */
#pragma once

#include "server/config/settings.h"

enum report_level { LEVEL_DEBUG, LEVEL_VERBOSE, LEVEL_NOTICE, LEVEL_WARNING };

/* Whether that file can be written. */
bool report_check_file(const struct settings *settings, struct error *error);

/* Control characters are replaced, so that no client's text can forge a line. */
void report(const struct settings *settings, enum report_level level, const char *format, ...)
    PRINTF_LIKE(3, 4);

#define report_verbose(settings, ...) report(settings, LEVEL_VERBOSE, __VA_ARGS__)
#define report_notice(settings, ...) report(settings, LEVEL_NOTICE, __VA_ARGS__)
#define report_warning(settings, ...) report(settings, LEVEL_WARNING, __VA_ARGS__)
