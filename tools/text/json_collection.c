/* As with a string's value, an element that is not a JSON string is stored as the text that was written. */
#include "tools/text/json_collection.h"

#include <yajl/yajl_parse.h>

#include "common/words.h"
#include "tools/text/base64.h"

struct reader {
    yajl_handle parser;
    struct slice text;
    struct json_form form;
    struct editor *editor;
    size_t depth, nested_start;
    struct buffer member, value;
    struct error *error; /* reads on from the form's name */
};

bool json_form_named(struct slice name, struct json_form *form) {
    form->is_base64 = slice_ends_with(name, SLICE(BASE64_SUFFIX));
    for (form->type = TYPE_HASH; form->type < VALUE_TYPES; form->type++)
        if (slice_equals(name, json_form_name(*form))) return true;
    return false;
}

static bool take_bytes(struct reader *reader, struct slice text, bool is_string, struct buffer *bytes) {
    buffer_rewind(bytes, 0);
    buffer_append(bytes, text);
    if (bytes->failed) return fail(reader->error, "that does not fit in memory");
    if (reader->form.is_base64 && (!is_string || !base64_decode(bytes)))
        return fail(reader->error, "with %s, which is not base64: " BASE64_RULE, word_excerpt(text).text);
    return bytes->length <= MAX_STRING_BYTES || fail(reader->error, "with a string longer than 512 MB");
}

static bool take_element(struct reader *reader, struct slice text, bool is_string) {
    if (reader->depth != 1) return true;
    enum value_type type = reader->form.type;
    double score = 0;
    if (type != TYPE_ZSET) {
        if (!take_bytes(reader, text, is_string, type == TYPE_HASH ? &reader->value : &reader->member))
            return false;
    } else if (!parse_double(text, &score)) {
        return fail(reader->error, "with the score %s, which is not a number in range, \"inf\" or \"-inf\"",
                    word_excerpt(text).text);
    }
    struct element element = {buffer_slice(&reader->member), buffer_slice(&reader->value), score};
    enum put_result result = editor_add(reader->editor, &element);
    if (reader->editor->status != STATUS_OK) return fail(reader->error, "that does not fit in memory");
    return result == PUT_ADDED || fail(reader->error, "with %s twice", word_excerpt(element.member).text);
}

static int on_null(void *context) {
    struct reader *reader = context;
    return reader->depth != 1 || fail(reader->error, "with a null, which nothing stands for");
}

static int on_boolean(void *reader, int truth) {
    return take_element(reader, truth ? SLICE("true") : SLICE("false"), false);
}

static int on_number(void *reader, const char *text, size_t length) {
    return take_element(reader, (struct slice){text, length}, false);
}

static int on_string(void *reader, const unsigned char *text, size_t length) {
    return take_element(reader, (struct slice){(const char *)text, length}, true);
}

static int on_name(void *context, const unsigned char *text, size_t length) {
    struct reader *reader = context;
    return reader->depth != 1 ||
           take_bytes(reader, (struct slice){(const char *)text, length}, true, &reader->member);
}

static int on_open(void *context) {
    struct reader *reader = context;
    if (reader->depth++ == 1) reader->nested_start = yajl_get_bytes_consumed(reader->parser) - 1;
    return true;
}

static int on_close(void *context) {
    struct reader *reader = context;
    reader->depth--;
    struct slice nested = {reader->text.data + reader->nested_start,
                           yajl_get_bytes_consumed(reader->parser) - reader->nested_start};
    return take_element(reader, nested, false);
}

static bool read_elements(struct reader *reader) {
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
    struct slice text = reader->text;
    bool has_pairs = type_has_pairs(reader->form.type);
    if (text.data[0] != (has_pairs ? '{' : '['))
        return fail(reader->error, "that is not an %s", has_pairs ? "object" : "array");
    reader->parser = yajl_alloc(&callbacks, NULL, reader);
    if (!reader->parser) return fail(reader->error, "that does not fit in memory");
    yajl_config(reader->parser, yajl_dont_validate_strings, 1);
    yajl_status status = yajl_parse(reader->parser, (const unsigned char *)text.data, text.length);
    yajl_free(reader->parser);
    if (status == yajl_status_client_canceled) return false;
    if (status != yajl_status_ok) return fail(reader->error, "that is not JSON");
    return reader->editor->collection.count > 0 ||
           fail(reader->error, "that is empty, which no key's can be");
}

bool json_read_collection(struct slice text, struct json_form form, struct editor *editor,
                          struct error *error) {
    struct reader reader = {.text = text, .form = form, .editor = editor, .error = error};
    bool read = read_elements(&reader);
    buffer_release(&reader.member);
    buffer_release(&reader.value);
    return read || fail(error, "has a %s %s", json_form_name(form).data, error->text);
}
