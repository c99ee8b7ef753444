#include "tools/text/rows.h"

#include <inttypes.h>
#include <strings.h>

#include "base/number.h"
#include "base/words.h"

bool field_is_named(struct slice name, const char *wanted) {
    name = trimmed(name);
    return name.length == strlen(wanted) && strncasecmp(name.data, wanted, name.length) == 0;
}

size_t field_number(const char *choice) {
    int64_t number;
    return choice && parse_int64(slice_of(choice), &number) && number > 0 ? (size_t)number : 0;
}

/* An empty field leaves *number alone. */
static bool parse_field(struct slice field, int64_t least, int64_t most, int64_t *number) {
    field = trimmed(field);
    return field.length == 0 || (parse_int64(field, number) && *number >= least && *number <= most);
}

bool rows_add(struct rows *rows, const struct slice fields[FIELDS], uint64_t line, struct error *error) {
    int64_t ttl = -1, db = 0;
    struct entry entry = {fields[FIELD_KEY], fields[FIELD_VALUE], NO_DEADLINE};
    if (!parse_field(fields[FIELD_TTL], -1, (INT64_MAX - rows->now_ms) / 1000, &ttl) || ttl == 0)
        return fail(
            error,
            "line %" PRIu64
            ": the --ttl %s is not a whole number of seconds above 0; leave it empty, or -1, for no deadline",
            line, word_excerpt(fields[FIELD_TTL]).text);
    if (!parse_field(fields[FIELD_DEADLINE], 1, INT64_MAX, &entry.deadline))
        return fail(error, "line %" PRIu64 ": " DEADLINE_FIELD " is %s, not a Unix time in milliseconds",
                    line, word_excerpt(fields[FIELD_DEADLINE]).text);
    if (rows->options->db < 0 && !parse_field(fields[FIELD_DB], 0, MAX_DATABASES - 1, &db))
        return fail(error,
                    "line %" PRIu64 ": " DB_FIELD " is %s, not a database's number; --db N overrides it",
                    line, word_excerpt(fields[FIELD_DB]).text);
    if (ttl > 0) entry.deadline = rows->now_ms + ttl * 1000;
    if (!deadline_has_passed(entry.deadline, rows->now_ms))
        return rows->sink.add(rows->sink.context, (unsigned)db, &entry, error) ||
               fail(error, "line %" PRIu64 ": %s", line, error->text);
    rows->expired++;
    return true;
}
