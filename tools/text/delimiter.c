#include "tools/text/delimiter.h"

#include <inttypes.h>

#define SAMPLE_BYTES (256 * KIB)

enum { SAMPLE_ROWS = 200 };

static const char delimiters[] = {',', '\t', ';'};

const char *delimiter_name(char delimiter) {
    return delimiter == ','    ? "commas"
           : delimiter == '\t' ? "tabs"
           : delimiter == ';'  ? "semicolons"
                               : "the given delimiter";
}

struct fit {
    size_t rows_split; /* into two cells or more */
    bool is_even;      /* all into the same number */
};

static struct fit try_delimiter(const struct csv *settings, char delimiter) {
    struct input sample = input_from_memory(settings->text->input->rest);
    bool is_whole = settings->text->input->ended;
    struct csv csv = {.text = &(struct text){.input = &sample},
                      .delimiter = delimiter,
                      .has_quoting = settings->has_quoting};
    struct fit fit = {.is_even = true};
    struct error ignored;
    enum csv_result result = CSV_END;
    for (size_t rows = 0, width = 0;
         rows < SAMPLE_ROWS && (result = csv_next_row(&csv, &ignored)) == CSV_RECORD; rows++) {
        if (!is_whole && sample.rest.length == 0 && rows > 0) break; /* the sample may end inside it */
        fit.rows_split += csv.cell_count >= 2;
        fit.is_even &= csv.cell_count >= 2 && (rows == 0 || csv.cell_count == width);
        width = csv.cell_count;
    }
    fit.is_even &= fit.rows_split > 0 && (result != CSV_ERROR || !is_whole);
    csv_deinit(&csv);
    return fit;
}

static bool detect_delimiter(struct csv *csv, char likely, struct error *error) {
    struct fit best = {0};
    char rival = 0;
    csv->delimiter = (char)(likely ? likely : ',');
    for (size_t i = 0; i < COUNT_OF(delimiters); i++) {
        struct fit fit = try_delimiter(csv, delimiters[i]);
        if (fit.rows_split > 0 && delimiters[i] == likely &&
            (fit.is_even || fit.rows_split >= best.rows_split)) {
            csv->delimiter = likely;
            return true;
        }
        if (fit.is_even && best.is_even) rival = delimiters[i];
        if (best.is_even || (!fit.is_even && fit.rows_split <= best.rows_split)) continue;
        best = fit;
        csv->delimiter = delimiters[i];
    }
    return !rival ||
           fail(error,
                "from line %" PRIu64 " on, both %s and %s split every row evenly; choose with --delimiter",
                csv->text->line, delimiter_name(csv->delimiter), delimiter_name(rival));
}

/* Excel writes and obeys a first line such as "sep=;". */
static char take_declared_delimiter(struct text *text) {
    struct slice rest = text->input->rest, line;
    if (!slice_starts_with(rest, SLICE("sep=")) || rest.length < 6 ||
        (rest.data[5] != '\r' && rest.data[5] != '\n'))
        return 0;
    char delimiter = rest.data[4];
    text_take_line(text, &line);
    return delimiter;
}

bool delimiter_choose(struct csv *csv, char likely, struct error *error) {
    input_need(csv->text->input, SAMPLE_BYTES);
    char declared = take_declared_delimiter(csv->text);
    if (!csv->delimiter) csv->delimiter = declared;
    return csv->delimiter || detect_delimiter(csv, likely, error);
}
