/* Makes sense of a CSV or TSV file: its header and its columns. It guesses only where the
 * file leaves one reading, and otherwise names the flag that decides the matter. */
#include <inttypes.h>

#include "common/number.h"
#include "common/words.h"
#include "tools/text/delimiter.h"
#include "tools/text/rows.h"

enum { ROWS_BELOW_TITLE = 20 };

struct layout {
    size_t columns[FIELDS]; /* from 1; 0 for a field that is not read */
    size_t width, needed_width;
    uint64_t first_line;
    bool has_header, has_usual_header;
};

/* The first after column `after`, or 0. */
static size_t next_column_named(const struct csv *csv, const char *name, size_t after) {
    for (size_t i = after; i < csv->cell_count; i++)
        if (field_is_named(csv->cells[i], name)) return i + 1;
    return 0;
}

static size_t column_named(const struct csv *csv, const char *name) {
    return next_column_named(csv, name, 0);
}

static bool looks_like_header(const struct csv *csv) {
    return column_named(csv, "key") && column_named(csv, "value");
}

static bool find_named_column(const struct csv *csv, const char *name, size_t *column, struct error *error) {
    *column = column_named(csv, name);
    if (!*column)
        return fail(error,
                    "line %" PRIu64 " has no column named %s: it reads %s. Give columns by number from 1, or "
                    "pass over a title with --skip-lines",
                    csv->line, name, word_excerpt(trimmed(csv->source)).text);
    return !next_column_named(csv, name, *column) ||
           fail(error,
                "line %" PRIu64 " has two columns named %s; give the one you mean by number, as in --value 2",
                csv->line, name);
}

/* A column serves twice only when options say so. */
static bool check_defaults(const struct layout *layout, const struct options *options, struct error *error) {
    size_t key = layout->columns[FIELD_KEY], value = layout->columns[FIELD_VALUE],
           ttl = layout->columns[FIELD_TTL];
    if (!options->value_column && (value == key || value == ttl))
        return fail(
            error,
            "the %s are in column %zu, where the values would be by default; choose those with --value",
            value == key ? "keys" : "seconds to live", value);
    return options->key_column || key != ttl ||
           fail(error,
                "the seconds to live are in column %zu, where the keys would be by default; choose those "
                "with --key",
                key);
}

/* From the first row. A number that is too large for a column is taken as a name, such as a year. */
static bool choose_columns(const struct csv *csv, const struct options *options, struct layout *layout,
                           struct error *error) {
    static const char *const usual_names[FIELDS] = {"key", "value", NULL, DEADLINE_FIELD, DB_FIELD};
    const char *choices[FIELDS] = {options->key_column, options->value_column, options->ttl_column};
    *layout = (struct layout){.columns = {1, 2}, .width = csv->cell_count, .first_line = csv->line};
    layout->has_usual_header = options->header != HEADER_NO && looks_like_header(csv);
    layout->has_header = layout->has_usual_header || options->header == HEADER_YES;
    for (size_t field = 0; field < FIELDS; field++) {
        size_t *column = &layout->columns[field], number = field_number(choices[field]);
        if (number && (number <= csv->cell_count || !column_named(csv, choices[field]))) {
            *column = number;
        } else if (choices[field]) {
            if (options->header == HEADER_NO)
                return fail(error, "with --no-header, columns are given by number from 1");
            if (!find_named_column(csv, choices[field], column, error)) return false;
            layout->has_header = true;
        } else if (layout->has_usual_header && usual_names[field]) {
            *column = column_named(csv, usual_names[field]);
        }
        layout->needed_width = MAX(layout->needed_width, *column);
    }
    return check_defaults(layout, options, error);
}

/* Two first rows that could be read either way, when no flag has said which. */
static bool check_first_row(const struct csv *csv, const struct layout *layout, struct error *error) {
    if (csv->cell_count < layout->needed_width) return true;
    struct slice key = csv->cells[layout->columns[FIELD_KEY] - 1],
                 value = csv->cells[layout->columns[FIELD_VALUE] - 1];
    if (layout->has_header && slice_starts_with(value, SLICE(" ")))
        return fail(error,
                    "line %" PRIu64 " has a space after its delimiter, and values are never trimmed. Remove "
                    "the spaces, or keep them with --header",
                    csv->line);
    return layout->has_header || value.length > 0 || !memchr(key.data, ' ', key.length) ||
           fail(error,
                "line %" PRIu64 " has words and no value, like a title. Use --skip-lines %" PRIu64
                ", or --no-header if it is data",
                csv->line, csv->line);
}

static bool repeats_header(const struct csv *csv, const struct layout *layout) {
    if (csv->cell_count < layout->needed_width ||
        !slice_is(csv->cells[layout->columns[FIELD_VALUE] - 1], "value"))
        return false;
    struct slice key = csv->cells[layout->columns[FIELD_KEY] - 1];
    return slice_is(key, "key") || slice_is(key, "\xef\xbb\xbfkey");
}

static bool check_row(const struct csv *csv, const struct options *options, const struct layout *layout,
                      uint64_t index, struct error *error) {
    if (UNLIKELY(index == 0) && options->header == HEADER_DETECT && !check_first_row(csv, layout, error))
        return false;
    if (UNLIKELY(index < ROWS_BELOW_TITLE) && index > 0 && options->header != HEADER_NO &&
        looks_like_header(csv) && (!layout->has_header || options->header == HEADER_YES))
        return fail(error,
                    "line %" PRIu64 " looks like the header, with a title above it. Use --skip-lines %" PRIu64
                    ", or --no-header if it is data",
                    csv->line, csv->line - 1);
    if (layout->has_usual_header && index > 0 && UNLIKELY(repeats_header(csv, layout)))
        return fail(error,
                    "line %" PRIu64 " repeats the header, as when files are joined. Remove it, or if it is "
                    "data use --skip-lines %" PRIu64 " --no-header",
                    csv->line, layout->first_line);
    if (LIKELY(csv->cell_count >= layout->needed_width &&
               (csv->cell_count == layout->width || options->ragged)))
        return text_check(csv->text, csv->source, csv->line, error);
    if (index == 0)
        return fail(
            error,
            "line %" PRIu64
            " has %zu of the %zu columns needed when split at %s. If it is a title, use --skip-lines %" PRIu64
            "; for a list of keys alone, --value 1; or name another --delimiter",
            csv->line, csv->cell_count, layout->needed_width, delimiter_name(csv->delimiter), csv->line);
    if (csv->cell_count < layout->needed_width)
        return fail(
            error,
            "line %" PRIu64
            " is a ragged row, with %zu of the %zu columns needed, which not even --ragged allows: %s",
            csv->line, csv->cell_count, layout->needed_width, word_excerpt(trimmed(csv->source)).text);
    return fail(error,
                "line %" PRIu64 " has %s, but line %" PRIu64
                " has %zu. Quote a cell that holds %s, use --ragged to ignore extra columns, or pass over a "
                "title with --skip-lines",
                csv->line, quantity(csv->cell_count, "column").text, layout->first_line, layout->width,
                delimiter_name(csv->delimiter));
}

/* From the first row. */
static void note_unread_columns(struct unread *unread, const struct csv *csv, const struct layout *layout) {
    unread->noun = "column";
    for (size_t column = 1; column <= csv->cell_count; column++) {
        bool is_read = false;
        for (size_t field = 0; field < FIELDS; field++) is_read |= layout->columns[field] == column;
        if (!is_read)
            unread_note(unread, layout->has_header ? trimmed(csv->cells[column - 1]) : SLICE(""), column);
    }
}

static bool read_rows(struct rows *rows, struct csv *csv, struct layout *layout, struct error *error) {
    enum csv_result result;
    for (uint64_t index = 0; (result = csv_next_row(csv, error)) == CSV_RECORD; index++) {
        if ((index == 0 && !choose_columns(csv, rows->options, layout, error)) ||
            !check_row(csv, rows->options, layout, index, error))
            return false;
        if (index == 0) note_unread_columns(&rows->unread, csv, layout);
        if (index == 0 && layout->has_header) continue;
        struct slice fields[FIELDS];
        for (size_t field = 0; field < FIELDS; field++)
            fields[field] =
                layout->columns[field] ? csv->cells[layout->columns[field] - 1] : (struct slice){0};
        if (!rows_add(rows, fields, csv->line, error)) return false;
    }
    return result == CSV_END;
}

bool read_table(struct rows *rows, char likely_delimiter, struct error *error) {
    struct csv csv = {
        .text = rows->text, .delimiter = rows->options->delimiter, .has_quoting = !rows->options->no_quotes};
    struct layout layout = {0};
    bool read = delimiter_choose(&csv, likely_delimiter, error) && read_rows(rows, &csv, &layout, error);
    if (layout.width == 0)
        error_set(&rows->reading, 0, "text with no rows");
    else
        error_set(&rows->reading, 0,
                  "%s split at %s, with keys in column %zu and values in column %zu; line %" PRIu64
                  " was taken as %s",
                  quantity(layout.width, "column").text, delimiter_name(csv.delimiter),
                  layout.columns[FIELD_KEY], layout.columns[FIELD_VALUE], layout.first_line,
                  layout.has_header ? "a header" : "data (no header)");
    csv_deinit(&csv);
    return read;
}
