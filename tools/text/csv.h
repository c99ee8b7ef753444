/* Splits delimited text into records of cells, by RFC 4180 with any line ends.
 *
 * Cells are borrowed from the input unless they hold doubled quotes. Debian's libcsv copies every byte
 * through callbacks and knows no line numbers, so it is not used. */
#pragma once

#include "tools/text/text.h"

struct csv {
    struct text *text;
    char delimiter;
    bool has_quoting;

    /* The latest record, good until the next. */
    struct slice *cells;
    size_t cell_count;
    uint64_t line;
    struct slice source;
    bool is_blank; /* only delimiters, or only spaces */

    struct buffer cell_storage, unescaped;
};

enum csv_result { CSV_RECORD, CSV_END, CSV_ERROR };

/* Passes over blank records. */
enum csv_result csv_next_row(struct csv *csv, struct error *error);
void csv_deinit(struct csv *csv);
