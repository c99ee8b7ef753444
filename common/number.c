#include "common/number.h"

#include <ctype.h>
#include <errno.h>
#include <float.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/macros.h"

enum { DOUBLE_DIGITS = 17 };

static int64_t power_of_ten(size_t exponent) {
    int64_t power = 1;
    while (exponent-- > 0) power *= 10;
    return power;
}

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

static bool copy_with_nul(char to[FLOAT_TEXT_MAX], struct slice text) {
    if (text.length >= FLOAT_TEXT_MAX) return false;
    memcpy(to, text.data, text.length);
    to[text.length] = '\0';
    return true;
}

static bool is_empty_or_indented(struct slice text) {
    return text.length == 0 || isspace((unsigned char)text.data[0]);
}

bool parse_float(struct slice text, long double *value) {
    char copy[FLOAT_TEXT_MAX], *end;
    if (is_empty_or_indented(text) || !copy_with_nul(copy, text)) return false;
    errno = 0;
    *value = strtold(copy, &end);
    bool out_of_range = errno == ERANGE && (isinf(*value) || *value == 0);
    return end == copy + text.length && !out_of_range && !isnan(*value);
}

/* Takes the usual scores, such as 42, 007 or -1700000000.25, and leaves the rest to strtod. The digits and
 * the power of ten are both exact as doubles, so their quotient is rounded once, as strtod's result is. */
static bool parse_short_decimal(struct slice text, double *value) {
    bool negative = slice_starts_with(text, SLICE("-"));
    text = slice_after(text, negative);
    if (text.length == 0 || text.length > DOUBLE_DIGITS + 1) return false;

    int64_t digits = 0;
    size_t places = 0;
    for (size_t i = 0; i < text.length; i++) {
        int digit = text.data[i] - '0';
        if (digit >= 0 && digit <= 9)
            digits = digits * 10 + digit;
        else if (text.data[i] == '.' && places == 0 && i + 1 < text.length)
            places = text.length - (i + 1);
        else
            return false;
    }
    if (digits > INT64_C(1) << DBL_MANT_DIG) return false;
    double magnitude = places == 0 ? (double)digits : (double)digits / (double)power_of_ten(places);
    *value = negative ? -magnitude : magnitude;
    return true;
}

static NEVER_INLINE bool parse_any_double(struct slice text, double *value) {
    char copy[FLOAT_TEXT_MAX], *end;
    if (is_empty_or_indented(text) || !copy_with_nul(copy, text)) return false;
    errno = 0;
    *value = strtod(copy, &end);
    bool out_of_range = errno == ERANGE && (isinf(*value) || *value == 0);
    return end == copy + text.length && !out_of_range && !isnan(*value);
}

bool parse_double(struct slice text, double *value) {
    return parse_short_decimal(text, value) || parse_any_double(text, value);
}

bool parse_double_leniently(struct slice text, double *value) {
    if (parse_short_decimal(text, value)) return true;
    char copy[FLOAT_TEXT_MAX], *end;
    if (!copy_with_nul(copy, text)) return false;
    *value = strtod(copy, &end);
    return *end == '\0' && !isnan(*value);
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
    for (uint64_t power = 10; power <= magnitude; power *= 10)
        end++; /* 10^19 fits, and is past any magnitude */
    char *digit = end;
    for (; magnitude >= 100; magnitude /= 100) { /* two at a time, since each division waits for the last */
        unsigned pair = (unsigned)(magnitude % 100);
        *--digit = (char)('0' + pair % 10);
        *--digit = (char)('0' + pair / 10);
    }
    *--digit = (char)('0' + magnitude % 10);
    if (magnitude >= 10) *--digit = (char)('0' + magnitude / 10);
    return end;
}

/* Writes the point and up to `places` digits. The fraction is that of a double above 1, so it is a whole
 * number of 2^-52ths; and with 17 digits in all, no such double rounds to an integer. */
static char *format_fraction(char *to, double fraction, size_t places) {
    enum { BITS = DBL_MANT_DIG - 1 };
    const uint64_t one = UINT64_C(1) << BITS;
    int64_t scale = power_of_ten(places);
    uint128 scaled = (uint128)(uint64_t)(fraction * (double)one) * (uint64_t)scale;
    int64_t digits = (int64_t)(scaled >> BITS);
    uint64_t rest = (uint64_t)(scaled % one);
    if (rest > one / 2 || (rest == one / 2 && digits % 2 == 1)) digits++;

    char *end = format_int64(to, scale + digits); /* the extra 1 keeps the leading zeros */
    *to = '.';
    while (end[-1] == '0') end--;
    return end;
}

struct slice format_double(char to[DOUBLE_TEXT_MAX], double value) {
    bool is_ordinary = fabs(value) >= 1 && fabs(value) < 1e17; /* no leading zeros, and no exponent */
    bool is_positive_zero = value == 0 && !signbit(value);
    if (!is_ordinary && !is_positive_zero)
        return (struct slice){to, (size_t)snprintf(to, DOUBLE_TEXT_MAX, "%.17g", value)};

    int64_t whole = (int64_t)value;
    char *end = format_int64(to, whole);
    if (value != (double)whole) {
        size_t whole_digits = (size_t)(end - to) - (value < 0 ? 1 : 0);
        end = format_fraction(end, fabs(value - (double)whole), DOUBLE_DIGITS - whole_digits);
    }
    return (struct slice){to, (size_t)(end - to)};
}

struct slice format_float(char to[FLOAT_TEXT_MAX], long double value) {
    struct slice text = {to, (size_t)snprintf(to, FLOAT_TEXT_MAX, "%.17Lf", value)};
    while (to[text.length - 1] == '0') text.length--;
    if (to[text.length - 1] == '.') text.length--;
    return slice_equals(text, SLICE("-0")) ? SLICE("0") : text;
}

void format_hex(char *to, const void *bytes, size_t count) {
    static const char digits[] = "0123456789abcdef";
    for (const unsigned char *byte = bytes; count > 0; count--, byte++) {
        *to++ = digits[*byte >> 4];
        *to++ = digits[*byte & 15];
    }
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
