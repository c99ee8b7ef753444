#include "tools/text/rows.h"

#include <inttypes.h>
#include <strings.h>

#include "common/number.h"
#include "common/words.h"

bool field_is_named(struct slice name, const char *wanted) {
    name = trimmed(name);
    return name.length == strlen(wanted) && strncasecmp(name.data, wanted, name.length) == 0;
}

size_t field_number(const char *choice) {
    int64_t number;
    return choice && parse_int64(slice_of(choice), &number) && number > 0 ? (size_t)number : 0;
}

static bool has_exponent(struct slice number) {
    return number.length > 0 &&
           (memchr(number.data, 'e', number.length) || memchr(number.data, 'E', number.length));
}

/* 3.000 is three in some countries and three thousand in others. */
static bool may_have_thousands_point(struct slice number) {
    return number.length >= strlen("1.000") && number.length <= strlen("100.000") &&
           number.data[number.length - strlen(".000")] == '.' && !has_exponent(number);
}

/* Takes 3600.0 and 3.6e3 too, since data frames and spreadsheets keep whole numbers as floats. */
static bool parse_whole(struct slice text, int64_t *number) {
    long double real;
    if (parse_int64(text, number)) return true;
    if (!is_decimal(text) || may_have_thousands_point(text) || !parse_float(text, &real) ||
        real <= -0x1p63L || real >= 0x1p63L)
        return false;
    *number = (int64_t)real;
    return (long double)*number == real;
}

/* An empty field leaves *number alone. */
static bool parse_field(struct slice field, int64_t least, int64_t most, int64_t *number) {
    field = trimmed(field);
    return field.length == 0 || (parse_whole(field, number) && *number >= least && *number <= most);
}

static bool parse_ttl(struct slice field, int64_t now_ms, int64_t *ttl, struct error *error) {
    if (parse_field(field, -1, (INT64_MAX - now_ms) / 1000, ttl) && *ttl != 0) return true;
    if (is_decimal(trimmed(field)) && may_have_thousands_point(trimmed(field)))
        return fail(error,
                    "the --ttl %s may have a decimal point or a thousands separator; write whole seconds "
                    "without either",
                    word_excerpt(field).text);
    return fail(
        error,
        "the --ttl %s is not a whole number of seconds above 0; leave it empty, or -1, for no deadline",
        word_excerpt(field).text);
}

/* A spreadsheet saves a 13-digit time as it shows it, 1.79777E+12, which is up to 83 minutes off. */
static bool parse_deadline(struct slice field, int64_t *deadline, struct error *error) {
    if (!parse_field(field, 1, INT64_MAX, deadline))
        return fail(error, DEADLINE_FIELD " is %s, not a Unix time in milliseconds",
                    word_excerpt(field).text);
    return !has_exponent(field) ||
           fail(error,
                DEADLINE_FIELD " is %s, which a spreadsheet may have rounded; save it with all its digits",
                word_excerpt(field).text);
}

bool rows_add(struct rows *rows, const struct slice fields[FIELDS], uint64_t line, struct error *error) {
    return rows_add_entry(rows, (struct entry){.value = fields[FIELD_VALUE]}, fields, line, error);
}

bool rows_add_entry(struct rows *rows, struct entry entry, const struct slice fields[FIELDS], uint64_t line,
                    struct error *error) {
    int64_t ttl = -1, db = 0;
    entry.key = fields[FIELD_KEY];
    if (!parse_ttl(fields[FIELD_TTL], rows->now_ms, &ttl, error) ||
        !parse_deadline(fields[FIELD_DEADLINE], &entry.deadline, error))
        return fail(error, "line %" PRIu64 ": %s", line, error->text);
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
