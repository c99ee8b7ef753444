/* Writes JSON Lines. */
#pragma once

#include "common/buffer.h"
#include "storage/entry.h"

/* JSON strings are Unicode, so other bytes go in a member whose name ends with this. */
#define BASE64_SUFFIX "_base64"

/* Appends an entry as one line of JSON. */
void json_append_entry(struct buffer *out, unsigned db, const struct entry *entry);
