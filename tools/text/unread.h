/* The columns or members that a build did not read, so that none is dropped without a word. */
#pragma once

#include "common/slice.h"

enum { UNREAD_LISTED = 8, UNREAD_NAME_BYTES = 48 };

struct unread_field {
    size_t position; /* from 1, for one with no name; otherwise 0 */
    size_t length;
    char name[UNREAD_NAME_BYTES]; /* its start */
};

/* All zeros is none. */
struct unread {
    const char *noun; /* "column" or "member" */
    struct unread_field listed[UNREAD_LISTED];
    size_t count;
    bool has_more;
    struct unread_field likely_deadline; /* the first whose name suggests one, or all zeros */
};

/* A field may be noted any number of times. One with an empty name goes by its position. */
void unread_note(struct unread *unread, struct slice name, size_t position);

/* Lists them on standard output. Unless keys were given deadlines with --ttl, warns of one that may hold
 * them. */
void unread_report(const struct unread *unread, bool has_ttl);
