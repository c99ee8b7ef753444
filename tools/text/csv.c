#include "tools/text/csv.h"

#include <inttypes.h>

#include "storage/entry.h"

/* A quote that is never closed must not pull the whole input into memory. */
#define LONGEST_RECORD (4 * MAX_STRING_BYTES)

enum split { SPLIT_DONE, SPLIT_NEEDS_MORE, SPLIT_OPEN_QUOTE, SPLIT_AFTER_QUOTE };

struct splitter {
    const char *at, *end;
    bool is_final; /* nothing follows `end` */
    uint64_t lines;
};

static bool has_byte(uint64_t word, char byte) {
    const uint64_t ones = 0x0101010101010101;
    word ^= ones * (uint8_t)byte;
    return (word - ones) & ~word & ones << 7;
}

static bool ends_cell(char c, char delimiter) {
    return c == delimiter || c == '\n' || c == '\r';
}

static struct slice take_plain_cell(struct splitter *splitter, char delimiter) {
    const char *start = splitter->at, *at = start;
    for (; splitter->end - at >= 8; at += 8) {
        uint64_t word = load_le(at, 8);
        if (has_byte(word, delimiter) || has_byte(word, '\n') || has_byte(word, '\r')) break;
    }
    while (at < splitter->end && !ends_cell(*at, delimiter)) at++;
    splitter->at = at;
    return (struct slice){start, (size_t)(at - start)};
}

static uint64_t count_line_ends(struct slice bytes) {
    uint64_t count = 0;
    for (size_t i = 0; i < bytes.length; i++)
        count += bytes.data[i] == '\r' || (bytes.data[i] == '\n' && (i == 0 || bytes.data[i - 1] != '\r'));
    return count;
}

/* `unescaped` has room for all the input at hand, so it does not move. */
static struct slice without_doubled_quotes(struct slice cell, struct buffer *unescaped) {
    char *start = buffer_end(unescaped), *to = start;
    for (size_t i = 0; i < cell.length; i += cell.data[i] == '"' ? 2 : 1) *to++ = cell.data[i];
    buffer_extend_to(unescaped, to);
    return (struct slice){start, (size_t)(to - start)};
}

static enum split take_quoted_cell(struct csv *csv, struct splitter *splitter, struct slice *cell) {
    const char *start = splitter->at + 1, *quote = start;
    bool has_doubled = false;
    for (;; quote += 2, has_doubled = true) {
        quote = memchr(quote, '"', (size_t)(splitter->end - quote));
        if (!quote) return splitter->is_final ? SPLIT_OPEN_QUOTE : SPLIT_NEEDS_MORE;
        if (quote + 1 == splitter->end || quote[1] != '"') break;
    }
    *cell = (struct slice){start, (size_t)(quote - start)};
    splitter->at = quote + 1;
    splitter->lines += count_line_ends(*cell);
    if (has_doubled &&
        (csv->unescaped.length > 0 || buffer_reserve(&csv->unescaped, (size_t)(splitter->end - start))))
        *cell = without_doubled_quotes(*cell, &csv->unescaped);
    return splitter->at == splitter->end || ends_cell(*splitter->at, csv->delimiter) ? SPLIT_DONE
                                                                                     : SPLIT_AFTER_QUOTE;
}

static enum split split_record(struct csv *csv, struct splitter *splitter) {
    csv->cell_storage.length = csv->unescaped.length = 0;
    csv->is_blank = true;
    for (;; splitter->at++) {
        struct slice cell;
        if (csv->has_quoting && splitter->at < splitter->end && *splitter->at == '"') {
            enum split result = take_quoted_cell(csv, splitter, &cell);
            if (result != SPLIT_DONE) return result;
            csv->is_blank = false;
        } else {
            cell = take_plain_cell(splitter, csv->delimiter);
            csv->is_blank &= cell.length == 0;
        }
        buffer_append(&csv->cell_storage, (struct slice){(const char *)&cell, sizeof cell});
        if (splitter->end - splitter->at < 2 && !splitter->is_final) return SPLIT_NEEDS_MORE;
        if (splitter->at == splitter->end) return SPLIT_DONE;
        if (*splitter->at != csv->delimiter) break;
    }
    splitter->at += splitter->end - splitter->at >= 2 && memcmp(splitter->at, "\r\n", 2) == 0 ? 2 : 1;
    splitter->lines++;
    return SPLIT_DONE;
}

static bool explain(const struct csv *csv, enum split result, uint64_t lines, struct error *error) {
    static const char advice[] = "If quotation marks are ordinary characters in this file, use --no-quotes";
    if (csv->cell_storage.failed || csv->unescaped.failed) return fail_memory(error);
    if (result == SPLIT_AFTER_QUOTE)
        return fail(error, "line %" PRIu64 " has text straight after a closing quotation mark. %s",
                    csv->line + lines, advice);
    return result == SPLIT_DONE || fail(error, "line %" PRIu64 " opens a quotation that does not close. %s",
                                        csv->line + lines, advice);
}

static enum csv_result next_record(struct csv *csv, struct error *error) {
    struct input *input = csv->text->input;
    if (!input_need(input, 1)) return text_check_end(csv->text, error) ? CSV_END : CSV_ERROR;
    csv->line = csv->text->line;
    struct splitter splitter;
    enum split result;
    do { /* doubling keeps the repeated splitting linear */
        splitter =
            (struct splitter){input->rest.data, input->rest.data + input->rest.length, input->ended, 0};
        result = split_record(csv, &splitter);
        if (result == SPLIT_NEEDS_MORE) input_need(input, 2 * input->rest.length);
    } while (result == SPLIT_NEEDS_MORE && input->rest.length <= 2 * LONGEST_RECORD);
    bool is_cut_short =
        input->failure && (result != SPLIT_DONE || (splitter.at == splitter.end && splitter.lines == 0));
    if ((is_cut_short && !text_check_end(csv->text, error)) || !explain(csv, result, splitter.lines, error))
        return CSV_ERROR;

    csv->cells = (void *)csv->cell_storage.data;
    csv->cell_count = csv->cell_storage.length / sizeof *csv->cells;
    csv->source = input_take(input, (size_t)(splitter.at - input->rest.data));
    csv->is_blank |= csv->cell_count == 1 && trimmed(csv->source).length == 0;
    csv->text->line += splitter.lines;
    return CSV_RECORD;
}

enum csv_result csv_next_row(struct csv *csv, struct error *error) {
    enum csv_result result;
    while ((result = next_record(csv, error)) == CSV_RECORD && csv->is_blank) {
    }
    return result;
}

void csv_deinit(struct csv *csv) {
    buffer_release(&csv->cell_storage);
    buffer_release(&csv->unescaped);
}
