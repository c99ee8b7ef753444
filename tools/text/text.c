#include "tools/text/text.h"

#include <inttypes.h>

enum { SAMPLE_BYTES = 1024, LONGEST_CHARACTER = 8 };

static ssize_t decode(void *context, char *to, size_t room) {
    struct text *text = context;
    for (size_t left = room;;) {
        bool is_last = !input_need(text->raw, LONGEST_CHARACTER);
        errno = text->raw->failure;
        if (text->raw->failure) return -1;
        if (text->raw->rest.length == 0) return 0;
        char *from = (char *)(uintptr_t)text->raw->rest.data;
        size_t available = text->raw->rest.length, unread = available;
        bool stopped = iconv(text->converter, &from, &unread, &to, &left) == (size_t)-1;
        input_take(text->raw, available - unread);
        if (left < room) return (ssize_t)(room - left); /* a bad sequence is met again by the next call */
        if (stopped && (errno != EINVAL || is_last)) {
            errno = EILSEQ;
            return -1;
        }
    }
}

/* Takes any byte-order mark, and names its encoding. */
static const char *take_mark(struct input *raw) {
    const struct {
        struct slice mark;
        const char *encoding;
    } marks[] = {{SLICE("\xef\xbb\xbf"), "UTF-8"},
                 {SLICE("\xff\xfe\0\0"), "UTF-32LE"},
                 {SLICE("\0\0\xfe\xff"), "UTF-32BE"},
                 {SLICE("\xff\xfe"), "UTF-16LE"},
                 {SLICE("\xfe\xff"), "UTF-16BE"}};
    for (size_t i = 0; i < COUNT_OF(marks); i++) {
        if (!slice_starts_with(raw->rest, marks[i].mark)) continue;
        while (slice_starts_with(raw->rest, marks[i].mark)) input_take(raw, marks[i].mark.length);
        return marks[i].encoding;
    }
    return NULL;
}

/* In UTF-16, delimiters, digits and line ends put a zero in every other byte. */
static const char *guess_utf16(struct slice sample) {
    size_t zeros[2] = {0}, length = MIN(sample.length, SAMPLE_BYTES);
    for (size_t i = 0; i < length; i++) zeros[i % 2] += sample.data[i] == '\0';
    if (zeros[1] > length / 8 && zeros[0] <= zeros[1] / 8) return "UTF-16LE";
    return zeros[0] > length / 8 && zeros[1] <= zeros[0] / 8 ? "UTF-16BE" : NULL;
}

bool text_open(struct text *text, struct input *raw, const char *encoding, struct error *error) {
    *text = (struct text){.input = raw,
                          .raw = raw,
                          .line = 1,
                          .is_unchecked = encoding && slice_is(slice_of(encoding), "bytes")};
    if (text->is_unchecked) return true;
    input_need(raw, SAMPLE_BYTES);
    const char *marked = take_mark(raw);
    text->encoding = marked ? marked : encoding ? encoding : guess_utf16(raw->rest);
    if (!text->encoding || slice_is(slice_of(text->encoding), "utf-8")) return true;

    text->converter = iconv_open("UTF-8", text->encoding);
    if ((intptr_t)text->converter == -1)
        return fail(error, "unknown encoding %s; 'iconv -l' lists them", text->encoding);
    text->decoded = (struct input){.fd = -1, .source = decode, .context = text, .rest = SLICE("")};
    text->input = &text->decoded;
    return true;
}

void text_close(struct text *text) {
    if (text->input != &text->decoded) return;
    iconv_close(text->converter);
    input_deinit(&text->decoded);
}

bool text_take_line(struct text *text, struct slice *line) {
    struct input *input = text->input;
    size_t length = 0;
    while (input_need(input, length + 1) && input->rest.data[length] != '\n' &&
           input->rest.data[length] != '\r')
        length++;
    if (input->rest.length == 0 || (length == input->rest.length && input->failure)) return false;
    input_need(input, length + 2);
    size_t ending =
        slice_starts_with(slice_after(input->rest, length), SLICE("\r\n")) ? 2 : length < input->rest.length;
    *line = (struct slice){input_take(input, length + ending).data, length};
    text->line++;
    return true;
}

/* The size of the multi-byte character that `bytes` starts with, or 0. */
static size_t character_size(struct slice bytes) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    uint8_t first = (uint8_t)bytes.data[0];
    size_t size = first >= 0xf8 ? 0 : first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 0;
    if (size == 0 || size > bytes.length) return 0;
    uint32_t code = first & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((bytes.data[i] & 0xc0) != 0x80) return 0;
        code = code << 6 | (bytes.data[i] & 0x3f);
    }
    return code >= least[size] && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff) ? size : 0;
}

bool is_utf8(struct slice bytes) {
    while (bytes.length > 0) {
        size_t size = bytes.length >= 8 && (load_le(bytes.data, 8) & 0x8080808080808080) == 0 ? 8
                      : (bytes.data[0] & 0x80) == 0                                           ? 1
                                                    : character_size(bytes);
        if (size == 0) return false;
        bytes = slice_after(bytes, size);
    }
    return true;
}

bool text_check(const struct text *text, struct slice bytes, uint64_t line, struct error *error) {
    return text->is_unchecked || is_utf8(bytes) ||
           fail(error,
                "line %" PRIu64 " is not UTF-8. Name the file's code page, as in --encoding windows-1252, or "
                "keep its bytes with --encoding bytes",
                line);
}

bool text_check_end(const struct text *text, struct error *error) {
    errno = text->input->failure;
    if (errno == EILSEQ)
        return fail(error, "line %" PRIu64 " is not valid %s; choose another --encoding", text->line,
                    text->encoding);
    return errno == 0 || fail_errno(error, "cannot read line %" PRIu64, text->line);
}

/* Takes the next byte if it is in `set`. */
static bool take_one_of(struct slice *text, const char *set) {
    if (text->length == 0 || text->data[0] == '\0' || !strchr(set, text->data[0])) return false;
    *text = slice_after(*text, 1);
    return true;
}

static bool take_digits(struct slice *text) {
    size_t before = text->length;
    while (take_one_of(text, "0123456789")) {
    }
    return text->length < before;
}

bool is_decimal(struct slice text) {
    take_one_of(&text, "+-");
    bool has_digits = take_digits(&text);
    if (take_one_of(&text, ".")) has_digits |= take_digits(&text);
    if (take_one_of(&text, "eE")) {
        take_one_of(&text, "+-");
        if (!take_digits(&text)) return false;
    }
    return has_digits && text.length == 0;
}

static bool is_blank(char c) {
    return c == ' ' || c == '\t' || c == '\r' || c == '\n';
}

struct slice trimmed(struct slice bytes) {
    while (bytes.length > 0 && is_blank(bytes.data[0])) bytes = slice_after(bytes, 1);
    while (bytes.length > 0 && is_blank(bytes.data[bytes.length - 1])) bytes.length--;
    return bytes;
}
