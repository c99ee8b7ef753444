#include "tools/text/unread.h"

#include <ctype.h>
#include <stdio.h>

#include "common/words.h"
#include "tools/text/rows.h"

static struct slice name_of(const struct unread_field *field) {
    return (struct slice){field->name, field->length};
}

/* Whether a word of `name` starts with `stem`: ttl is in cache_ttl and cacheTtl, but not in bottle. */
static bool has_word(struct slice name, const char *stem) {
    for (size_t at = 0, length = strlen(stem); at + length <= name.length; at++) {
        unsigned char before = at > 0 ? (unsigned char)name.data[at - 1] : ' ';
        bool starts_word = !isalpha(before) || (islower(before) && isupper((unsigned char)name.data[at]));
        if (starts_word && slice_is((struct slice){name.data + at, length}, stem)) return true;
    }
    return false;
}

static bool suggests_deadline(struct slice name) {
    return has_word(name, "ttl") || has_word(name, "pttl") || has_word(name, "expir");
}

void unread_note(struct unread *unread, struct slice name, size_t position) {
    struct unread_field field = {.position = name.length > 0 ? 0 : position,
                                 .length = MIN(name.length, sizeof field.name)};
    memcpy(field.name, name.data, field.length);
    for (const struct unread_field *old = unread->listed; old < unread->listed + unread->count; old++)
        if (old->position == field.position && slice_equals(name_of(old), name_of(&field))) return;

    if (unread->count < UNREAD_LISTED)
        unread->listed[unread->count++] = field;
    else
        unread->has_more = true;
    if (unread->likely_deadline.length == 0 && suggests_deadline(name)) unread->likely_deadline = field;
}

void unread_report(const struct unread *unread, bool has_ttl) {
    if (unread->count == 0) return;
    printf("Did not read %s%s", unread->noun, unread->count > 1 ? "s" : "");
    for (const struct unread_field *field = unread->listed; field < unread->listed + unread->count; field++) {
        fputs(field == unread->listed ? " " : ", ", stdout);
        if (field->position)
            printf("%zu", field->position);
        else
            fputs(word_excerpt(name_of(field)).text, stdout);
    }
    puts(unread->has_more ? " and more." : ".");
    if (unread->likely_deadline.length > 0 && !has_ttl)
        fprintf(
            stderr,
            "firn-snapshot: warning: no key expires by the %s %s. If it holds seconds to live, name it with "
            "--ttl; Unix milliseconds are read from " DEADLINE_FIELD ", beside key and value\n",
            unread->noun, word_excerpt(name_of(&unread->likely_deadline)).text);
}
