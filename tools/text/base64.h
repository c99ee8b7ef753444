/* Base64 with the standard alphabet and padding. */
#pragma once

#include "common/buffer.h"

void base64_append(struct buffer *out, struct slice bytes);

/* In place. False unless `text` is as BASE64_RULE says. */
bool base64_decode(struct buffer *text);

#define BASE64_RULE "a string of A-Z, a-z, 0-9, + and /, padded with = to a multiple of 4"
