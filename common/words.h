/* Space-separated words with Redis's quoting, as in inline commands and configuration files. */
#pragma once

#include "common/buffer.h"

enum word_result { WORD_FOUND, WORD_NONE, WORD_UNBALANCED };

/* Takes the next word off the front of *line and writes it, unescaped, at *out, which it advances.
 * A word is never longer than its source. */
enum word_result word_take(struct slice *line, char **out, struct slice *word);

/* Whether it has no white space and no NUL, and so survives in a file that has no quoting. */
bool text_is_one_word(struct slice text);

/* Appends `bytes` in double quotes, as printable ASCII that word_take reads back. */
void word_append_quoted(struct buffer *out, struct slice bytes);

/* The same for a message: the start of `bytes`, as a C string. */
struct excerpt {
    char text[272];
};
struct excerpt word_excerpt(struct slice bytes);
