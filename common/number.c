#include "common/number.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/macros.h"

bool parse_int64(struct slice text, int64_t *value) {
    if (text.length == 0 || text.length > INT64_TEXT_MAX) return false;
    bool negative = text.data[0] == '-';
    struct slice digits = slice_after(text, negative);
    if (digits.length == 0 || (digits.data[0] == '0' && text.length > 1)) return false;

    int64_t below_zero = 0; /* accumulated as a negative, which has room for INT64_MIN */
    for (size_t i = 0; i < digits.length; i++) {
        int digit = digits.data[i] - '0';
        if (digit < 0 || digit > 9 || __builtin_mul_overflow(below_zero, 10, &below_zero) ||
            __builtin_sub_overflow(below_zero, digit, &below_zero))
            return false;
    }
    if (!negative && below_zero == INT64_MIN) return false;
    *value = negative ? below_zero : -below_zero;
    return true;
}

bool parse_float(struct slice text, long double *value) {
    char copy[FLOAT_TEXT_MAX], *end;
    if (text.length == 0 || text.length >= sizeof copy || isspace((unsigned char)text.data[0])) return false;
    memcpy(copy, text.data, text.length);
    copy[text.length] = '\0';
    errno = 0;
    *value = strtold(copy, &end);
    bool out_of_range = errno == ERANGE && (isinf(*value) || *value == 0);
    return end == copy + text.length && !out_of_range && !isnan(*value);
}

bool parse_size(struct slice text, int64_t *bytes) {
    static const struct {
        const char *name;
        int64_t bytes;
    } units[] = {{"", 1},        {"b", 1},    {"k", 1000},       {"kb", KIB},
                 {"m", 1000000}, {"mb", MIB}, {"g", 1000000000}, {"gb", GIB}};
    size_t digits = 0;
    while (digits < text.length && isdigit((unsigned char)text.data[digits])) digits++;
    int64_t count;
    if (!parse_int64((struct slice){text.data, digits}, &count)) return false;
    for (size_t i = 0; i < COUNT_OF(units); i++)
        if (slice_is(slice_after(text, digits), units[i].name))
            return !__builtin_mul_overflow(count, units[i].bytes, bytes);
    return false;
}

char *format_int64(char *to, int64_t value) {
    uint64_t magnitude = (uint64_t)value;
    if (value < 0) {
        *to++ = '-';
        magnitude = -magnitude;
    }
    char *end = to + 1;
    for (uint64_t rest = magnitude; rest >= 10; rest /= 10) end++;
    for (char *digit = end; digit > to; magnitude /= 10) *--digit = (char)('0' + magnitude % 10);
    return end;
}

struct slice format_float(char to[FLOAT_TEXT_MAX], long double value) {
    struct slice text = {to, (size_t)snprintf(to, FLOAT_TEXT_MAX, "%.17Lf", value)};
    while (to[text.length - 1] == '0') text.length--;
    if (to[text.length - 1] == '.') text.length--;
    return slice_equals(text, SLICE("-0")) ? SLICE("0") : text;
}

int hex_digit_value(char digit) {
    digit = ascii_lower(digit);
    if (digit >= '0' && digit <= '9') return digit - '0';
    return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : -1;
}

struct quantity quantity(uint64_t count, const char *noun) {
    struct quantity made;
    snprintf(made.text, sizeof made.text, "%" PRIu64 " %s%s", count, noun, count == 1 ? "" : "s");
    return made;
}
