/* The keys, or the channels, that a user may use. */
#pragma once

#include "common/buffer.h"

/* All zeros allows nothing. */
struct patterns {
    bool allows_all;
    size_t count;
    struct buffer
        list; /* for each: a byte of enum key_right, the pattern, and a space, which none contains */
};

void patterns_reset(struct patterns *patterns, bool allows_all);

/* One that is there already gains the rights. A lack of memory sets the list's `failed`. */
void patterns_add(struct patterns *patterns, struct slice pattern, unsigned rights);

/* Whether one pattern both matches the name and has all these rights. */
bool patterns_match(const struct patterns *patterns, struct slice name, unsigned rights);

/* Whether this very pattern is among them. */
bool patterns_include(const struct patterns *patterns, struct slice pattern);

bool patterns_are_same(const struct patterns *one, const struct patterns *other);

/* As rules that start with `sigil`, with spaces between. */
void patterns_describe(const struct patterns *patterns, char sigil, struct buffer *out);
