/* Writes JSON Lines. A line has a member for its key, and one for its value that is named for the type:
 *
 *     "value":"a"   "hash":{"a":"b"}   "set":["a"]   "zset":{"a":1.5,"b":"inf"}   "list":["a","b"] */
#pragma once

#include "common/buffer.h"
#include "storage/entry.h"

/* JSON strings are Unicode, so other bytes go in a member whose name ends with this. */
#define BASE64_SUFFIX "_base64"

struct json_form {
    enum value_type type;
    bool is_base64; /* for a collection: every field, value and member is, but no score */
};

/* The name of the member that holds a value in this form. It is a C string too. */
struct slice json_form_name(struct json_form form);

/* Appends an entry as one line of JSON. */
void json_append_entry(struct buffer *out, unsigned db, const struct entry *entry);
