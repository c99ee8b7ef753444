#include "common/glob.h"

#include "common/macros.h"

/* *at is just past the '['. A set that is never closed runs to the end of the pattern, and ranges compare
 * signed bytes: both as in Redis. */
static bool set_matches(const char **at, const char *end, signed char byte) {
    const signed char *p = (const signed char *)*at, *stop = (const signed char *)end;
    bool negated = p < stop && *p == '^', found = false;
    for (p += negated; p < stop && *p != ']'; p++) {
        if (*p == '\\' && stop - p >= 2) {
            found |= *++p == byte;
        } else if (stop - p >= 3 && p[1] == '-') {
            found |= byte >= MIN(p[0], p[2]) && byte <= MAX(p[0], p[2]);
            p += 2;
        } else {
            found |= *p == byte;
        }
    }
    *at = (const char *)(p < stop ? p + 1 : p);
    return found != negated;
}

/* Steps over one element that is not a star. */
static bool element_matches(const char **at, const char *end, char byte) {
    char element = *(*at)++;
    if (element == '?') return true;
    if (element == '[') return set_matches(at, end, (signed char)byte);
    if (element == '\\' && *at < end) element = *(*at)++;
    return element == byte;
}

/* Only the latest star is ever retried: whatever an earlier one could absorb, the latest can too. */
bool glob_matches(struct slice pattern, struct slice text) {
    const char *at = pattern.data, *end = at + pattern.length, *after_star = NULL;
    size_t matched = 0, star_absorbed_to = 0;
    while (matched < text.length) {
        if (at < end && *at == '*') {
            after_star = ++at;
            star_absorbed_to = matched;
            if (at == end) return true;
        } else if (at < end && element_matches(&at, end, text.data[matched])) {
            matched++;
        } else if (after_star) {
            at = after_star;
            matched = ++star_absorbed_to;
        } else {
            return false;
        }
    }
    while (at < end && *at == '*') at++;
    return at == end;
}

bool glob_matches_lower_case(struct slice pattern, struct slice name) {
    char lower[128];
    size_t length = pattern.length < sizeof lower ? pattern.length : sizeof lower;
    for (size_t i = 0; i < length; i++) lower[i] = ascii_lower(pattern.data[i]);
    return glob_matches((struct slice){lower, length}, name);
}
