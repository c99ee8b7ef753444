/* A borrowed run of bytes. It may hold NULs and is not NUL-terminated. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

struct slice {
    const char *data;
    size_t length;
};

#define SLICE(literal) ((struct slice){"" literal, sizeof(literal) - 1})

static inline struct slice slice_of(const char *text) {
    return (struct slice){text, strlen(text)};
}

static inline struct slice slice_after(struct slice whole, size_t skipped) {
    return (struct slice){whole.data + skipped, whole.length - skipped};
}

static inline bool slice_equals(struct slice a, struct slice b) {
    if (a.length != b.length) return false;
    if (a.length - 8 <= 8) /* two words, compared inline */
        return memcmp(a.data, b.data, 8) == 0 && memcmp(a.data + a.length - 8, b.data + a.length - 8, 8) == 0;
    if (a.length - 16 <= 16) /* and four: the library's wider loads would reach into the next cache line */
        return memcmp(a.data, b.data, 16) == 0 &&
               memcmp(a.data + a.length - 16, b.data + a.length - 16, 16) == 0;
    return a.length == 0 || memcmp(a.data, b.data, a.length) == 0;
}

/* By their bytes, as memcmp would; a prefix comes first. */
static inline int slice_compare(struct slice a, struct slice b) {
    size_t common = a.length < b.length ? a.length : b.length;
    int order = common > 0 ? memcmp(a.data, b.data, common) : 0;
    return order != 0 ? order : (a.length > b.length) - (a.length < b.length);
}

static inline bool slice_starts_with(struct slice text, struct slice prefix) {
    return text.length >= prefix.length && slice_equals((struct slice){text.data, prefix.length}, prefix);
}

static inline bool slice_ends_with(struct slice text, struct slice suffix) {
    return text.length >= suffix.length &&
           slice_equals(slice_after(text, text.length - suffix.length), suffix);
}

static inline bool slice_has_nul(struct slice text) {
    return text.length > 0 && memchr(text.data, '\0', text.length) != NULL;
}

/* Takes what comes before the next `separator` off the front of *text, and the separator with it. */
static inline struct slice slice_take_until(struct slice *text, char separator) {
    const char *found = text->length > 0 ? memchr(text->data, separator, text->length) : NULL;
    struct slice piece = {text->data, found ? (size_t)(found - text->data) : text->length};
    *text = slice_after(*text, piece.length + (found != NULL));
    return piece;
}

/* Takes the next run of bytes between spaces; an empty one when there are no more. */
static inline struct slice slice_take_word(struct slice *text) {
    while (text->length > 0 && text->data[0] == ' ') *text = slice_after(*text, 1);
    return slice_take_until(text, ' ');
}

static inline char ascii_lower(char c) {
    return (char)(c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c);
}

/* Whether `text` is `word` in any letter case. `word` is written in lower case. */
static inline bool slice_is(struct slice text, const char *word) {
    for (size_t i = 0; i < text.length; i++)
        if (word[i] == '\0' || ascii_lower(text.data[i]) != word[i]) return false;
    return word[text.length] == '\0';
}

static inline bool slice_equals_in_any_case(struct slice a, struct slice b) {
    if (a.length != b.length) return false;
    for (size_t i = 0; i < a.length; i++)
        if (ascii_lower(a.data[i]) != ascii_lower(b.data[i])) return false;
    return true;
}

/* The two arguments of a "%.*s" that shows at most `limit` bytes. */
#define SLICE_ARGS(text, limit) (int)((text).length < (limit) ? (text).length : (limit)), (text).data
