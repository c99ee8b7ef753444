/* An input as UTF-8 text, whatever it was saved as. This is the one place that knows about encodings. */
#pragma once

#include <iconv.h>

#include "common/error.h"
#include "common/input.h"

/* Must stay where it is while open. */
struct text {
    struct input *input; /* to read from: `raw` itself, or `decoded` */
    uint64_t line;       /* of the next byte, from 1; whoever takes bytes keeps it up */
    bool is_unchecked;   /* --encoding bytes */
    struct input *raw, decoded;
    iconv_t converter;
    const char *encoding;
};

/* Follows a byte-order mark, then `encoding` unless NULL, then the look of UTF-16, then assumes UTF-8. */
bool text_open(struct text *text, struct input *raw, const char *encoding, struct error *error);
void text_close(struct text *text);

/* Takes a line, without its end: LF, CRLF or CR. False when there are no more. */
bool text_take_line(struct text *text, struct slice *line);

/* Refuses bytes of that line that are not UTF-8. */
bool text_check(const struct text *text, struct slice bytes, uint64_t line, struct error *error);

/* When the input has ended: whether it really did, or failed. */
bool text_check_end(const struct text *text, struct error *error);

bool is_utf8(struct slice bytes);

/* Whether `text` is a decimal number and nothing more, as -5, +0.25 and 1e-7 are. */
bool is_decimal(struct slice text);

/* Without spaces, tabs and line ends at either end. */
struct slice trimmed(struct slice bytes);
