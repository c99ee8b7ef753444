#include "server/execute/access/patterns.h"

#include "common/glob.h"
#include "server/execute/command.h"

struct pattern {
    unsigned rights;
    struct slice text;
};

static bool take_pattern(struct slice *list, struct pattern *pattern) {
    if (list->length == 0) return false;
    struct slice item = slice_take_until(list, ' ');
    *pattern = (struct pattern){(unsigned char)item.data[0], slice_after(item, 1)};
    return true;
}

void patterns_reset(struct patterns *patterns, bool allows_all) {
    buffer_release(&patterns->list);
    *patterns = (struct patterns){.allows_all = allows_all};
}

/* Its rights, or NULL. */
static char *find(const struct patterns *patterns, struct slice text) {
    struct pattern pattern;
    for (struct slice rest = buffer_slice(&patterns->list); take_pattern(&rest, &pattern);)
        if (slice_equals(pattern.text, text))
            return patterns->list.data + (pattern.text.data - patterns->list.data) - 1;
    return NULL;
}

void patterns_add(struct patterns *patterns, struct slice pattern, unsigned rights) {
    char *old_rights = find(patterns, pattern);
    if (old_rights) {
        *old_rights = (char)((unsigned)*old_rights | rights);
    } else if (buffer_reserve(&patterns->list, pattern.length + 2)) {
        buffer_append_byte(&patterns->list, (char)rights);
        buffer_append(&patterns->list, pattern);
        buffer_append_byte(&patterns->list, ' ');
        patterns->count++;
    }
}

/* As in Redis, a star does not match the empty name. */
static bool matches(struct slice pattern, struct slice name) {
    return name.length == 0 ? pattern.length == 0 : glob_matches(pattern, name);
}

bool patterns_match(const struct patterns *patterns, struct slice name, unsigned rights) {
    if (patterns->allows_all) return true;
    struct pattern pattern;
    for (struct slice rest = buffer_slice(&patterns->list); take_pattern(&rest, &pattern);)
        if ((pattern.rights & rights) == rights && matches(pattern.text, name)) return true;
    return false;
}

bool patterns_include(const struct patterns *patterns, struct slice pattern) {
    return patterns->allows_all || find(patterns, pattern) != NULL;
}

bool patterns_are_same(const struct patterns *one, const struct patterns *other) {
    return one->allows_all == other->allows_all &&
           slice_equals(buffer_slice(&one->list), buffer_slice(&other->list));
}

/* A bare ~* would be read as allkeys, which no other pattern may follow. */
static struct slice rights_prefix(struct pattern pattern) {
    if (pattern.rights == RIGHT_TO_READ) return SLICE("%R");
    if (pattern.rights == RIGHT_TO_WRITE) return SLICE("%W");
    return slice_is(pattern.text, "*") ? SLICE("%RW") : SLICE("");
}

void patterns_describe(const struct patterns *patterns, char sigil, struct buffer *out) {
    if (patterns->allows_all) buffer_printf(out, "%c*", sigil);
    struct pattern pattern;
    for (struct slice rest = buffer_slice(&patterns->list); take_pattern(&rest, &pattern);) {
        buffer_append(out, rights_prefix(pattern));
        buffer_append_byte(out, sigil);
        buffer_append(out, pattern.text);
        if (rest.length > 0) buffer_append_byte(out, ' ');
    }
}
