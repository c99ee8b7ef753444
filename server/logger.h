/* Messages for the operator, one line each, with a time and a level. */
#pragma once

#include "server/config/settings.h"

enum log_level { LEVEL_DEBUG, LEVEL_VERBOSE, LEVEL_NOTICE, LEVEL_WARNING };

/* Whether the log file can be written. */
bool logger_check(const struct settings *settings, struct error *error);

/* Control characters are replaced, so that no client's text can forge a line. */
void logger_write(const struct settings *settings, enum log_level level, const char *format, ...)
    PRINTF_LIKE(3, 4);

#define log_verbose(server, ...) logger_write(&(server)->settings, LEVEL_VERBOSE, __VA_ARGS__)
#define log_notice(server, ...) logger_write(&(server)->settings, LEVEL_NOTICE, __VA_ARGS__)
#define log_warning(server, ...) logger_write(&(server)->settings, LEVEL_WARNING, __VA_ARGS__)
