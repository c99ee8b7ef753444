/* Reading keys from text: what the two text formats share. */
#pragma once

#include "tools/text/text.h"
#include "tools/text/unread.h"
#include "tools/tool.h"

/* The columns or members that an export adds when it needs them, and that a build then takes unasked. */
#define DB_FIELD "db"
#define DEADLINE_FIELD "expires_at_ms"

enum field { FIELD_KEY, FIELD_VALUE, FIELD_TTL, FIELD_DEADLINE, FIELD_DB, FIELDS };

struct rows {
    const struct options *options;
    struct text *text;
    int64_t now_ms;
    struct entry_sink sink;
    uint64_t expired;
    struct unread unread;
    struct error reading; /* how the input was understood, for the summary */
};

/* Passes one row on. A field that the row lacks has no data; key and value are there. */
bool rows_add(struct rows *rows, const struct slice fields[FIELDS], uint64_t line, struct error *error);

/* The same, with a value of any type that `entry` has in place of that field. */
bool rows_add_entry(struct rows *rows, struct entry entry, const struct slice fields[FIELDS], uint64_t line,
                    struct error *error);

/* Whether a column or member is called `wanted`, whatever its letter case and surrounding spaces. */
bool field_is_named(struct slice name, const char *wanted);

/* The number from 1 that an option such as --key gives, or 0 if it gives a name. */
size_t field_number(const char *choice);

bool read_table(struct rows *rows, char likely_delimiter, struct error *error);
bool read_json_lines(struct rows *rows, struct error *error);
