/* Why something failed, as one line for a person. A function that takes one fills it exactly when it
 * reports failure. */
#pragma once

#include <errno.h>
#include <stdbool.h>

#include "common/macros.h"

struct error {
    char text[768];
};

void error_set(struct error *error, int system_error, const char *format, ...) PRINTF_LIKE(3, 4);

/* These are false, so that a caller can `return fail(...)`. The arguments may include error->text. */
#define fail(error, ...) (error_set(error, 0, __VA_ARGS__), false)
#define fail_errno(error, ...) (error_set(error, errno, __VA_ARGS__), false)
#define fail_memory(error) fail(error, "out of memory")
