#include "tools/text/json_writer.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "storage/collection/collection.h"
#include "tools/text/base64.h"
#include "tools/text/rows.h"

struct slice json_form_name(struct json_form form) {
    static const char *const in_base64[VALUE_TYPES] = {
        [TYPE_STRING] = "value" BASE64_SUFFIX, [TYPE_HASH] = "hash" BASE64_SUFFIX,
        [TYPE_SET] = "set" BASE64_SUFFIX,      [TYPE_ZSET] = "zset" BASE64_SUFFIX,
        [TYPE_LIST] = "list" BASE64_SUFFIX,
    };
    if (form.is_base64) return slice_of(in_base64[form.type]);
    return form.type == TYPE_STRING ? SLICE("value") : slice_of(type_name(form.type));
}

static void append_escaped(struct buffer *out, struct slice text) {
    size_t plain_from = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned char c = (unsigned char)text.data[i];
        if (c >= ' ' && c != '"' && c != '\\' && c != 0x7f) continue;
        buffer_append(out, (struct slice){text.data + plain_from, i - plain_from});
        plain_from = i + 1;
        if (c == '"' || c == '\\' || c == '\n')
            buffer_printf(out, "\\%c", c == '\n' ? 'n' : c);
        else
            buffer_printf(out, "\\u%04x", c);
    }
    buffer_append(out, slice_after(text, plain_from));
}

static void append_string(struct buffer *out, struct slice bytes, bool is_base64) {
    buffer_append_byte(out, '"');
    (is_base64 ? base64_append : append_escaped)(out, bytes);
    buffer_append_byte(out, '"');
}

static void append_name(struct buffer *out, struct slice name, bool is_base64) {
    append_string(out, name, is_base64);
    buffer_append_byte(out, ':');
}

/* JSON has no infinities, and many of its readers take -0 for the integer. Fifteen digits give 0.1 as it was
 * typed, and seventeen are always exact. */
static void append_score(struct buffer *out, double score) {
    if (isinf(score)) {
        buffer_append(out, score > 0 ? SLICE("\"inf\"") : SLICE("\"-inf\""));
    } else if (score == 0 && signbit(score)) {
        buffer_append(out, SLICE("-0.0"));
    } else {
        char text[32];
        snprintf(text, sizeof text, "%.15g", score);
        if (strtod(text, NULL) != score) snprintf(text, sizeof text, "%.17g", score);
        buffer_append(out, slice_of(text));
    }
}

static void append_element(struct buffer *out, struct json_form form, const struct element *element) {
    (type_has_pairs(form.type) ? append_name : append_string)(out, element->member, form.is_base64);
    if (form.type == TYPE_HASH) append_string(out, element->value, form.is_base64);
    if (form.type == TYPE_ZSET) append_score(out, element->score);
}

static void append_collection(struct buffer *out, struct json_form form, const struct entry *entry) {
    struct collection collection;
    struct collection_walk walk;
    collection_view(&collection, entry);
    collection_walk_start(&walk, &collection, 0, collection.count, FORWARD);
    char before = type_has_pairs(form.type) ? '{' : '[';
    for (struct element element; collection_walk_next(&walk, &element); before = ',') {
        buffer_append_byte(out, before);
        append_element(out, form, &element);
    }
    buffer_append_byte(out, type_has_pairs(form.type) ? '}' : ']');
}

static bool value_is_text(const struct entry *entry) {
    if (entry->type == TYPE_STRING) return is_utf8(entry->value);
    struct collection collection;
    struct collection_walk walk;
    collection_view(&collection, entry);
    collection_walk_start(&walk, &collection, 0, collection.count, FORWARD);
    for (struct element element; collection_walk_next(&walk, &element);)
        if (!is_utf8(element.member) || !is_utf8(element.value)) return false;
    return true;
}

void json_append_entry(struct buffer *out, unsigned db, const struct entry *entry) {
    bool key_is_base64 = !is_utf8(entry->key);
    buffer_append(out, key_is_base64 ? SLICE("{\"key" BASE64_SUFFIX "\":") : SLICE("{\"key\":"));
    append_string(out, entry->key, key_is_base64);
    buffer_append_byte(out, ',');

    struct json_form form = {entry->type, !value_is_text(entry)};
    append_name(out, json_form_name(form), false);
    if (form.type == TYPE_STRING)
        append_string(out, entry->value, form.is_base64);
    else
        append_collection(out, form, entry);
    if (db != 0) buffer_printf(out, ",\"" DB_FIELD "\":%u", db);
    if (entry->deadline != NO_DEADLINE)
        buffer_printf(out, ",\"" DEADLINE_FIELD "\":%" PRId64, entry->deadline);
    buffer_append(out, SLICE("}\n"));
}
