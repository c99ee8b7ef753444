/* Numbers as text, by Redis's rules. */
#pragma once

#include <stdint.h>

#include "common/slice.h"

enum { INT64_TEXT_MAX = 20, DOUBLE_TEXT_MAX = 32, FLOAT_TEXT_MAX = 5 * 1024 };

/* Accepts only the canonical form: no spaces, no '+', no leading zeros, no "-0". */
bool parse_int64(struct slice text, int64_t *value);

/* Accepts infinities, but not NaN, leading spaces or values out of range. */
bool parse_float(struct slice text, long double *value);
bool parse_double(struct slice text, double *value);

/* For the bounds of a range of scores. It also takes leading spaces, values out of range and an empty text,
 * which is zero; and it stops at a NUL. */
bool parse_double_leniently(struct slice text, double *value);

/* A count of bytes with an optional unit: b, k, kb, m, mb, g or gb. "k" is 1000 and "kb" 1024. */
bool parse_size(struct slice text, int64_t *bytes);

/* Writes at most INT64_TEXT_MAX bytes, with no NUL, and returns their end. */
char *format_int64(char *to, int64_t value);

/* As "%.17g" gives it, which is enough to get the same value back. */
struct slice format_double(char to[DOUBLE_TEXT_MAX], double value);

/* A finite value in plain decimal, rounded to 17 places, without trailing zeros. */
struct slice format_float(char to[FLOAT_TEXT_MAX], long double value);

/* Two digits in lower case for each byte, with no NUL. */
void format_hex(char *to, const void *bytes, size_t count);

/* The value of a hexadecimal digit, or -1. */
int hex_digit_value(char digit);

/* "1 key" or "2 keys", for a message. */
struct quantity {
    char text[64];
};
struct quantity quantity(uint64_t count, const char *noun);
