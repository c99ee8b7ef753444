/* JSON Lines through YAJL, which hands numbers over as they were written. A value that is not a string is
 * stored as its JSON text. A line is an object, or an array whose elements are chosen by number. */
#include <inttypes.h>
#include <yajl/yajl_parse.h>

#include "common/number.h"
#include "storage/collection/assembler.h"
#include "tools/text/base64.h"
#include "tools/text/json_collection.h"
#include "tools/text/json_writer.h"
#include "tools/text/rows.h"

enum { KEY_BASE64 = FIELDS, VALUE_BASE64, MEMBERS };

enum kind { KIND_NULL, KIND_STRING, KIND_NESTED, KIND_OTHER };

struct reader {
    yajl_handle parser;
    struct member {
        const char *name; /* NULL if it is not looked for by name */
        size_t number;    /* or by position, from 1 */
        bool is_current, was_seen;
        enum kind kind;
        struct buffer text;
    } members[MEMBERS];

    struct unread *unread;
    struct buffer name; /* of the member whose value comes next */
    struct slice line;
    size_t depth, position, nested_start, whole_values;
    bool is_array;
    const char *repeated; /* the name of a member that came twice */

    bool takes_collections;
    size_t candidates; /* the members of this line that could be its collection */
    struct {
        struct json_form form;
        struct slice text; /* within the line */
    } candidate;           /* the first of them */
    struct assembler assembler;
};

/* Whether the member that is ending is the line's first that could be its collection. */
static bool take_candidate(struct reader *reader, struct slice text, enum kind kind) {
    struct json_form form;
    if (!reader->takes_collections || kind != KIND_NESTED ||
        !json_form_named(buffer_slice(&reader->name), &form))
        return false;
    if (reader->candidates++ > 0) return false;
    reader->candidate.form = form;
    reader->candidate.text = text;
    return true;
}

static int take_value(struct reader *reader, struct slice text, enum kind kind) {
    if (reader->depth != 1) return reader->depth > 1;
    reader->position++;
    bool is_read = false;
    for (struct member *member = reader->members; member < reader->members + MEMBERS; member++) {
        bool by_default = reader->is_array && !member->number &&
                          member - reader->members + 1 == (ptrdiff_t)reader->position &&
                          reader->position <= 2;
        if (!member->is_current && member->number != reader->position && !by_default) continue;
        if (member->was_seen) reader->repeated = member->name;
        member->is_current = false;
        member->was_seen = true;
        member->kind = kind;
        buffer_append(&member->text, text);
        is_read = true;
    }
    if (!is_read && !take_candidate(reader, text, kind))
        unread_note(reader->unread, buffer_slice(&reader->name), reader->position);
    buffer_rewind(&reader->name, 0);
    return true;
}

static int on_null(void *reader) {
    return take_value(reader, SLICE(""), KIND_NULL);
}

static int on_boolean(void *reader, int truth) {
    return take_value(reader, truth ? SLICE("true") : SLICE("false"), KIND_OTHER);
}

static int on_number(void *reader, const char *text, size_t length) {
    return take_value(reader, (struct slice){text, length}, KIND_OTHER);
}

static int on_string(void *reader, const unsigned char *text, size_t length) {
    return take_value(reader, (struct slice){(const char *)text, length}, KIND_STRING);
}

static int on_name(void *context, const unsigned char *text, size_t length) {
    struct reader *reader = context;
    struct slice name = {(const char *)text, length};
    if (reader->depth != 1) return true;
    buffer_append(&reader->name, name);
    for (struct member *member = reader->members; member < reader->members + MEMBERS; member++)
        member->is_current = member->name && slice_equals(name, slice_of(member->name));
    return true;
}

static int on_open(void *context) {
    struct reader *reader = context;
    size_t at = yajl_get_bytes_consumed(reader->parser) - 1;
    if (reader->depth == 0) reader->is_array = reader->line.data[at] == '[';
    if (reader->depth++ == 1) reader->nested_start = at;
    return true;
}

static int on_close(void *context) {
    struct reader *reader = context;
    reader->whole_values += --reader->depth == 0;
    struct slice nested = {reader->line.data + reader->nested_start,
                           yajl_get_bytes_consumed(reader->parser) - reader->nested_start};
    return reader->depth != 1 || take_value(reader, nested, KIND_NESTED);
}

static bool is_surrogate_escape(struct slice text, int first_digits) {
    return text.length >= 6 && text.data[0] == '\\' && text.data[1] == 'u' &&
           hex_digit_value(text.data[2]) == 0xd && hex_digit_value(text.data[3]) >> 2 == first_digits;
}

/* YAJL would turn one into a question mark. */
static bool has_lone_surrogate(struct slice line) {
    enum { HIGH = 2, LOW = 3 }; /* the top bits of the second digit: d8 to db, dc to df */
    for (const char *at; line.length > 0 && (at = memchr(line.data, '\\', line.length));) {
        line = slice_after(line, (size_t)(at - line.data));
        bool is_high = is_surrogate_escape(line, HIGH);
        if (is_high ? !is_surrogate_escape(slice_after(line, 6), LOW) : is_surrogate_escape(line, LOW))
            return true;
        line = slice_after(line, is_high ? 12 : MIN(line.length, 2));
    }
    return false;
}

static bool parse_line(struct reader *reader, struct slice line, struct error *error) {
    for (struct member *member = reader->members; member < reader->members + MEMBERS; member++) {
        member->was_seen = member->is_current = false;
        member->text.length = 0;
    }
    reader->line = line;
    reader->position = reader->whole_values = reader->candidates = 0;
    if (has_lone_surrogate(line))
        return fail(error, "has half of a surrogate pair, which is no character; use key" BASE64_SUFFIX
                           " or value" BASE64_SUFFIX " for bytes");
    yajl_status status = yajl_parse(reader->parser, (const unsigned char *)line.data, line.length);
    if (status == yajl_status_error) {
        unsigned char *message = yajl_get_error(reader->parser, 0, NULL, 0);
        struct slice reason = trimmed(slice_of(message ? (const char *)message : ""));
        error_set(error, 0, "is not JSON (%.*s); if it is a title, use --skip-lines",
                  SLICE_ARGS(reason, 200));
        yajl_free_error(reader->parser, message);
        return false;
    }
    char last = line.data[line.length - 1];
    if (status != yajl_status_ok || reader->whole_values != 1 || reader->depth != 0 ||
        (last != '}' && last != ']') || (reader->is_array && line.data[1] == '{'))
        return fail(
            error,
            "is not one whole JSON object. JSON Lines has one to a line; jq -c '.[]' makes that of an array");
    return !reader->repeated || fail(error, "has the member %s twice", reader->repeated);
}

/* A line with a value is a string, whatever else it has, so data with a member such as "hash" is safe. */
static bool line_is_collection(const struct reader *reader) {
    return reader->candidates > 0 && !reader->members[FIELD_VALUE].was_seen &&
           !reader->members[VALUE_BASE64].was_seen;
}

static bool collect_elements(struct reader *reader, struct entry *entry, struct error *error) {
    if (reader->candidates > 1)
        return fail(error, "has no member value, and more than one that could be its collection");
    struct editor *editor = assembler_start(&reader->assembler, reader->candidate.form.type);
    return json_read_collection(reader->candidate.text, reader->candidate.form, editor, error) &&
           (assembler_finish(&reader->assembler, entry) || fail(error, "does not fit in memory"));
}

static bool collect_fields(struct reader *reader, struct slice fields[FIELDS], struct error *error) {
    static const char *const flags[] = {"key", "value"};
    for (size_t field = 0; field < FIELDS; field++) {
        struct member *member = &reader->members[field];
        bool is_required = field == FIELD_KEY || (field == FIELD_VALUE && !line_is_collection(reader));
        bool has_base64 = is_required && reader->members[KEY_BASE64 + field].was_seen;
        if (has_base64 && member->was_seen) {
            struct slice other = slice_of(reader->members[KEY_BASE64 + field].name);
            if (member->name && !slice_equals(other, slice_of(member->name)))
                unread_note(reader->unread, other, 0);
        } else if (has_base64) {
            member = &reader->members[KEY_BASE64 + field];
            bool is_text = member->kind == KIND_STRING || member->kind == KIND_NULL;
            if (!is_text || !base64_decode(&member->text))
                return fail(error, "has a %s that is not base64: " BASE64_RULE, member->name);
        }
        if (member->text.failed) return fail(error, "does not fit in memory");
        if (is_required && !member->was_seen)
            return fail(error, "has no member %s; choose another with --%s",
                        member->name ? member->name : "at that position", flags[field]);
        if (is_required && member->kind == KIND_NULL)
            return fail(
                error,
                "has a %s of null, which no string stands for; jq -c 'select(.%s != null)' drops such lines",
                flags[field], member->name ? member->name : "[POSITION]");
        fields[field] = buffer_slice(&member->text);
    }
    return true;
}

static bool collect_value(struct reader *reader, struct slice field, struct entry *entry,
                          struct error *error) {
    if (line_is_collection(reader)) return collect_elements(reader, entry, error);
    if (reader->candidates > 0) unread_note(reader->unread, json_form_name(reader->candidate.form), 0);
    entry->value = field;
    return true;
}

static bool read_lines(struct rows *rows, struct reader *reader, struct error *error) {
    bool has_seen_ttl = false, has_rows = false;
    for (struct slice line, fields[FIELDS]; text_take_line(rows->text, &line);) {
        uint64_t number = rows->text->line - 1;
        line = trimmed(line);
        if (line.length == 0) continue;
        if (!text_check(rows->text, line, number, error)) return false;
        struct entry entry = {0};
        if (!parse_line(reader, line, error) || !collect_fields(reader, fields, error) ||
            !collect_value(reader, fields[FIELD_VALUE], &entry, error))
            return fail(error, "line %" PRIu64 " %s", number, error->text);
        if (!rows_add_entry(rows, entry, fields, number, error)) return false;
        has_rows = true;
        has_seen_ttl |= reader->members[FIELD_TTL].was_seen;
    }
    return text_check_end(rows->text, error) &&
           (!rows->options->ttl_column || has_seen_ttl || !has_rows ||
            fail(error, "no line has the --ttl member %s", rows->options->ttl_column));
}

bool read_json_lines(struct rows *rows, struct error *error) {
    static const yajl_callbacks callbacks = {
        .yajl_null = on_null,
        .yajl_boolean = on_boolean,
        .yajl_number = on_number,
        .yajl_string = on_string,
        .yajl_map_key = on_name,
        .yajl_start_map = on_open,
        .yajl_end_map = on_close,
        .yajl_start_array = on_open,
        .yajl_end_array = on_close,
    };
    static const char *const usual_names[MEMBERS] = {
        "key", "value", NULL, DEADLINE_FIELD, DB_FIELD, "key" BASE64_SUFFIX, "value" BASE64_SUFFIX};
    const struct options *options = rows->options;
    const char *choices[MEMBERS] = {options->key_column, options->value_column, options->ttl_column};
    rows->unread.noun = "member";
    struct reader reader = {.unread = &rows->unread, .takes_collections = !options->value_column};
    for (size_t i = 0; i < MEMBERS; i++) {
        reader.members[i].number = field_number(choices[i]);
        reader.members[i].name = reader.members[i].number ? NULL : choices[i] ? choices[i] : usual_names[i];
    }
    reader.parser = yajl_alloc(&callbacks, NULL, &reader);
    if (!reader.parser) return fail_memory(error);
    yajl_config(reader.parser, yajl_allow_multiple_values, 1);
    yajl_config(reader.parser, yajl_dont_validate_strings, 1); /* text_check is stricter */
    error_set(&rows->reading, 0, "JSON Lines");
    assembler_init(&reader.assembler);
    bool read = read_lines(rows, &reader, error);
    assembler_deinit(&reader.assembler);
    yajl_free(reader.parser);
    buffer_release(&reader.name);
    for (size_t i = 0; i < MEMBERS; i++) buffer_release(&reader.members[i].text);
    return read;
}
