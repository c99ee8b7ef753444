#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void error_set(struct error *error, int system_error, const char *format, ...) {
    struct error made;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(made.text, sizeof made.text, format, arguments);
    va_end(arguments);
    if (system_error != 0) {
        char cause[128];
        size_t length = strlen(made.text);
        snprintf(made.text + length, sizeof made.text - length, ": %s",
                 strerror_r(system_error, cause, sizeof cause));
    }
    /* Names from users pass through here, and must not start a new line or steer a terminal. */
    for (char *c = made.text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\x7f') *c = '?';
    *error = made;
    if (system_error != 0) errno = system_error;
}
